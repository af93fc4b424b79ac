"""Compiles the kernels for a card that is not there: `python -m tests.engines.triton.building 90`.

The engine's own code makes the launches, so each is specialised as it would be on that card. For
each it prints a line of JSON, from the machine code. Then the work is repeated, and a line says
what reached the driver that time.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

os.environ["TRITON_INTERPRET"] = "0"

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.tools.tensor_descriptor import TensorDescriptor

from fmm_backends.core.kernels import LIBRARY, SPLIT, UNCHAINED
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.prices import strassen
from fmm_backends.core.scanner import Cut
from fmm_backends.engines.triton import launching, levels, split
from fmm_backends.engines.triton.scanner import DeviceScanner

_TOOLS = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"
_INSTRUCTION = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(.*?);")


def _product(kernel, m, k, n, form=lambda a, b: (a, b)):
    a, b = form(torch.empty(1, m, k), torch.empty(1, k, n))
    return lambda: split.multiply(kernel, a, b, split.Target(torch.empty(1, m, n)))


def _leaves(dtype, side=1024):
    x, method = torch.ones(1, side, side, dtype=dtype), Method(strassen(1), 1, LIBRARY)
    method = method.on(SPLIT) if dtype == torch.float32 else method
    return lambda: levels._multiply(method, None, x, x, (False, False), x, 7)


def _passes(dtype):
    scanner = DeviceScanner(torch.ones(1, 100, 300, dtype=dtype))
    scale = torch.ones(1, 100, dtype=dtype), torch.ones(1, 300, dtype=dtype)
    return lambda: (scanner.grids(None), scanner.totals(scale, Cut(75, 16), True))


WORK = {
    "square": _product(SPLIT, 256, 256, 256),
    "unchained triangle": _product(UNCHAINED, 256, 256, 256, lambda a, _: (a, a.mT)),
    "leaves": _leaves(torch.float32),
}
# Only when named, or as "all".
MORE = {
    "linear": _product(SPLIT, 250, 200, 130, lambda a, b: (a, b.mT.contiguous().mT)),
    "gradient": _product(SPLIT, 256, 512, 768, lambda a, b: (a.mT.contiguous().mT, b)),
    "triangle": _product(SPLIT, 256, 256, 256, lambda a, _: (a, a.mT)),
    "ones": _product(SPLIT, 1, 1, 1),
    "leaves of one entry": _leaves(torch.float32, 1),
    "double leaves": _leaves(torch.float64),
    "passes": _passes(torch.float32),
    "double passes": _passes(torch.float64),
}


def _sums(source):
    """The additions outside the tensor cores, in each loop that multiplies."""
    loops = re.findall(r"^( *)\S.* scf\.for .*\n((?:\1 .*\n)+)", source, re.MULTILINE)
    return [body.count("arith.addf") for _, body in loops if "tt.dot" in body]


def _loops(sass):
    """The text of each loop that has no other inside it, apart from waits on a barrier."""
    lines = [(int(at, 16), text) for at, text in _INSTRUCTION.findall(sass)]
    jumps = ((re.search(r"BRA\S* (?:\S+, )?0x([0-9a-f]+)", text), at) for at, text in lines)
    spans = [(int(to[1], 16), at) for to, at in jumps if to and int(to[1], 16) < at]
    last = max(at for at, text in lines if "EXIT" in text)  # such waits jump back from beyond it
    for start, stop in spans:
        if stop < last:
            yield "\n".join(text for at, text in lines if start <= at <= stop)


def _facts(compiled):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"]), file.flush()
        sass, usage = (
            subprocess.check_output(
                [_TOOLS / "cuobjdump", option, file.name], text=True, env={"PATH": str(_TOOLS)}
            )
            for option in ("-sass", "-res-usage")
        )
    loops = list(_loops(sass))
    return {
        "kernel": compiled.name,
        "shared": compiled.metadata.shared,
        "registers": int(re.search(r"REG:(\d+)", usage)[1]),
        "stack": int(re.search(r"STACK:(\d+)", usage)[1]),
        "tensor_loops": sum(bool(re.search(r"\b(HG?|UTCH)MMA", loop)) for loop in loops),
        "spills": sum(len(re.findall(r"\b(LDL|STL)\b", loop)) for loop in loops),
        "sums": _sums(compiled.asm["ttir"]),
    }


def _plainly(x):
    """An argument of a launch, apart from its address."""
    if isinstance(x, TensorDescriptor):
        return _plainly(x.base), x.block_shape
    return (x.shape, x.stride(), x.dtype) if isinstance(x, torch.Tensor) else x


def _driver(capability, launches):
    """It runs nothing, and adds the grid, the code and the arguments of each launch to a list."""
    driver = mock.Mock(get_current_device=lambda: 0, get_current_stream=lambda _: 0)
    driver.get_current_target.return_value = GPUTarget("cuda", capability, 32)
    driver.utils.get_device_properties.return_value = {"max_shared_mem": 1 << 20}
    driver.utils.load_binary = lambda _, code, *__: (0, hash(code), 0, 0, 1024)
    driver.launcher_cls = lambda *_: lambda *x: launches.append([*x[:5], *map(_plainly, x[9:])])
    return driver


def main(capability, names):
    launches, lookups, run = [], [], triton.JITFunction.run
    triton.runtime.driver.set_active(_driver(capability, launches))

    def look_up(*args, **options):
        lookups.append(run(*args, **options))
        return lookups[-1]

    shapes = launching.shapes_for(divmod(capability, 10))
    with (
        mock.patch.object(triton.JITFunction, "run", look_up),
        mock.patch.object(launching, "shapes_on", return_value=shapes),
    ):
        for name in [*WORK, *MORE] if names == ["all"] else names or WORK:
            (work := (WORK | MORE)[name])()
            for compiled in lookups:
                print(json.dumps({"work": name} | _facts(compiled)), flush=True)
            first = launches.copy()
            launches.clear(), lookups.clear(), work()
            print(json.dumps({"work": name, "lookups": len(lookups), "same": launches == first}))
            launches.clear(), lookups.clear()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])

"""OpenBLAS's timeout is short while the engine's team works, and only then."""

import mmap
import shutil
from unittest import mock

import pytest

from fmm_backends.machine import spinning
from tests.processes import run_python

pytestmark = pytest.mark.skipif(
    not any(spinning.watch().values()), reason="NumPy's BLAS is no OpenBLAS with symbols"
)

PRELUDE = """
        import ctypes, os, signal, threading
        import numpy as np
        import fmm_backends as fmm
        from fmm_backends.engines.staged import native
        from fmm_backends.machine import library

        timeouts, watch = [], library.extension.watch_timeout
        library.extension.watch_timeout = lambda x: (
            timeouts.append(ctypes.c_uint32.from_address(x)), watch(x)
        )
        values = lambda: [x.value for x in timeouts]
        a = np.ones((1500, 1500))
        multiply = lambda: fmm.matmul(a, a[::-1] + np.arange(1500), fmm.Policy("fast", levels=1))

        def once_all_are_short(act):
            done = threading.Event()

            def wait():
                while max(values()) > 17:
                    pass
                act(), done.set()

            threading.Thread(target=wait, daemon=True).start()
            while not done.is_set():
                multiply()

        multiply()
        usual = values()
        assert min(usual) > 1 << 20
"""


def run(code):
    run_python(PRELUDE + code, OPENBLAS_THREAD_TIMEOUT=None, OPENBLAS_NUM_THREADS=2)


def test_a_copy_that_is_loaded_later_is_covered_and_all_are_restored():
    pytest.importorskip("scipy")
    run("""
        import scipy.linalg
        multiply()
        usual = values()
        assert len(usual) == 2
        once_all_are_short(lambda: None)
        assert values() == usual
    """)


def test_an_interrupt_restores_it():
    run("""
        try:
            once_all_are_short(lambda: os.kill(os.getpid(), signal.SIGINT))
            threading.Event().wait(60)
        except KeyboardInterrupt:
            assert values() == usual
        else:
            raise AssertionError
    """)


def test_a_forked_child_has_it_restored():
    run("""
        def fork():
            if (child := os.fork()) == 0:
                os._exit(values() != usual)
            codes.append(os.waitpid(child, 0)[1])

        codes = []
        once_all_are_short(fork)
        assert codes == [0]
    """)


@pytest.mark.parametrize("damage", ["none", "other file", "stripped", "read-only", "odd value"])
def test_any_doubt_leaves_it_alone(damage, tmp_path, monkeypatch):
    path = next(path for path, is_held in spinning.watch().items() if is_held)
    start, copy = spinning.load_address(path), shutil.copy(path, tmp_path)
    with open(copy, "r+b") as file, mmap.mmap(file.fileno(), 0) as data:
        if damage == "other file":
            data[100] ^= 1
        if damage == "stripped":
            data[data.rfind(b"\0thread_timeout\0") + 1] = ord("x")
    if damage == "read-only":
        mappings = [(span, "r--p", name) for span, _, name in spinning._mappings()]
        monkeypatch.setattr(spinning, "_mappings", lambda: mappings)
    if damage == "odd value":
        monkeypatch.setattr(spinning, "ctypes", ctypes := mock.Mock(wraps=spinning.ctypes))
        ctypes.c_uint32.from_address.return_value = mock.Mock(value=12345)
    assert (spinning.address_of_timeout(copy, start) is None) == (damage != "none")


def test_a_mapping_that_is_not_the_loaders_is_not_taken_for_it(tmp_path):
    """Whether it is of the loaded file, and comes first in the list, or is of another."""
    path = next(path for path, is_held in spinning.watch().items() if is_held and "numpy" in path)
    run_python(
        f"""
        import mmap
        import numpy as np
        from fmm_backends.machine import spinning

        files = [open(x, "rb") for x in {[path, shutil.copy(path, tmp_path)]!r}]
        maps = [mmap.mmap(x.fileno(), 0, access=mmap.ACCESS_COPY) for x in files * 4]
        assert spinning.watch() == {{{path!r}: True}}
        """
    )

import re
import sys

import numpy as np
import threadpoolctl

from fmm_backends.cli import main
from fmm_backends.scopes import hooks


def test_info_states_versions_engine_blas_and_hooks(capsys, monkeypatch, tmp_path):
    (tmp_path / "broken_framework.py").write_text("raise OSError('no libm')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(hooks, "FRAMEWORKS", ("numpy", "absent_framework", "broken_framework"))
    with threadpoolctl.threadpool_limits(1):
        assert main(["info"]) == 0
    lines = capsys.readouterr().out.splitlines()
    facts = dict(re.split(" {2,}", line, maxsplit=1) for line in lines)
    assert facts["python"] == sys.version.split()[0]
    assert (facts["engine"], facts["threads"]) == ("native", "1")
    assert re.fullmatch(r"(\w+) \(available: (\w+, )*baseline\)", facts["instruction set"])
    assert facts["BLAS"].endswith("threads: 1")
    assert facts["numpy"] == f"{np.__version__}, hook installed"
    assert facts["absent_framework"] == "absent"
    assert facts["broken_framework"] == "cannot be imported: no libm"

"""`%%fmm`, in a real IPython shell."""

import re

import pytest

from tests.processes import run_python

pytest.importorskip("IPython")


def test_the_cell_magic(tmp_path):
    code = r"""
        from IPython.core.interactiveshell import InteractiveShell

        shell = InteractiveShell.instance(colors="nocolor")

        def run(cell):
            print("cell", shell.run_cell(cell, store_history=True).success)

        run("%load_ext fmm_backends\nimport numpy as np; a = np.ones((8, 6))")
        run("%%fmm\nc = a @ np.ones((6, 4))\nint(c.sum())")
        run("%%fmm Policy('fast', levels=1) --workers\na @ np.ones((6, 2));")
        run("%%fmm fast\nnp.ones((3, 8)) @ a\n1 / 0")
        run("%%fmm quick\nprint('must not run')")
        run("from fmm_backends.scopes.scope import active; print(c.shape, active().policy)")
    """
    done = run_python(code, IPYTHONDIR=tmp_path)
    _, plain, forced, failed, refused, after, _ = done.stdout.split("cell ")
    assert all(text in plain for text in ("192", "8×6×4", "too small to gain"))
    assert "our kernel, Strassen ×1" in forced
    assert "array(" not in forced
    assert (failed.count("ZeroDivisionError: "), "3×8×6" in failed) == (1, True)
    assert [x.split()[0] for x in (plain, forced, failed, refused, after)] == [
        *["True"] * 3,
        *["False"] * 2,
    ]
    assert "takes accurate, balanced, fast, proved or a Policy, not quick" in done.stderr
    assert "must not run" not in refused
    assert "(8, 4) None" in after


def test_a_whole_notebook(tmp_path):
    code = r"""
        import contextvars, time
        from IPython.core.interactiveshell import InteractiveShell

        shell = InteractiveShell.instance(colors="nocolor")

        def run(cell):  # as a kernel does, each in a context of its own
            print("cell", contextvars.copy_context().run(shell.run_cell, cell).success)

        run("%load_ext fmm_backends\n%fmm on fast\n%fmm on Policy('fast', levels=1)\n%fmm up")
        time.sleep(3)
        run("import numpy as np; a = np.ones((8, 6)); c = a @ np.ones((6, 4))\n%fmm")
        run("c = np.ones((2, 8)) @ a\n%fmm off")
        run("from fmm_backends.scopes.scope import active; print(active().policy)\n%fmm off")
    """
    done = run_python(code, IPYTHONDIR=tmp_path)
    _, so_far, whole, after, _ = done.stdout.split("cell ")
    assert "not up" in done.stderr
    assert (so_far.count("Strassen ×1"), whole.count("Strassen ×1")) == (1, 2)
    assert not re.search(r"of 3\.\d\d s", whole)
    assert "None\nfmm is off" in after

"""Installs that lack a compiler, a jaxlib wheel or a home folder."""

import pytest
from packaging import tags

from tests.processes import python, run_python

NO_HOME = """
        import pwd

        def no_entry(uid):
            raise KeyError(uid)

        pwd.getpwuid = no_entry
        import numpy as np, fmm_backends as fmm
        from fmm_backends.cli import main
"""


def test_pure_python_warns_once_at_the_first_scope():
    done = run_python("""
        import importlib.metadata, importlib.util, sys, numpy as np

        find = importlib.util.find_spec
        importlib.util.find_spec = lambda name: None if "fmm_backends" in name else find(name)
        importlib.metadata.distributions = lambda **_: []
        import warnings, fmm_backends as fmm

        warnings.simplefilter("always")
        print("imported", file=sys.stderr)
        for _ in range(2):
            with fmm.enable():
                assert (np.ones((4, 4)) @ np.ones((4, 4)) == 4).all()
    """)
    assert done.stderr.startswith("imported\n<string>:")  # the user's line
    assert done.stderr.count("Warning:") == 1
    assert "no product on a CPU will be faster" in done.stderr
    assert "FMM_REQUIRE_NATIVE=1" in done.stderr


@pytest.mark.parametrize("home", [None, "/proc/nowhere", "/dev/null"])
def test_no_usable_home_is_no_error_but_for_tune(home):
    code = f"""{NO_HOME}
        with fmm.enable(fmm.Policy("fast", levels=1)) as report:
            np.ones((8, 8)) @ np.ones((8, 8))
        assert report.products[0].levels == 1
        assert main(["tune"]) == 1
    """
    done = run_python(code, HOME=home, XDG_CACHE_HOME=None)
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: cannot store the profile")


@pytest.mark.parametrize(
    ("abi", "platform", "expected"),
    [
        ("cp312", "manylinux_2_27_aarch64", True),
        ("cp312", "musllinux_1_2_x86_64", False),
        ("cp312", "manylinux_2_17_x86_64", False),
        ("cp399", "manylinux_2_27_x86_64", False),
    ],
)
def test_the_build_asks_for_jaxlib_only_where_it_has_a_wheel(monkeypatch, abi, platform, expected):
    backend = pytest.importorskip("build_backend")
    monkeypatch.setattr(backend.build, "get_requires_for_build_wheel", lambda _: ["cmake"])
    monkeypatch.setattr(tags, "sys_tags", lambda: [tags.Tag(abi, abi, platform)])
    first, *rest = backend.get_requires_for_build_wheel()
    assert (first, any("jaxlib" in x for x in rest)) == ("cmake", expected)


@pytest.mark.parametrize(
    "words",
    [
        ["-c", "import fmm_backends as fmm; print(fmm.plan(64, 64, 64, 'float32'))"],
        ["-m", "fmm_backends", "bench", "--help"],
        ["-m", "fmm_backends", "rules", "strassen"],
        [
            "-c",
            "import fmm_backends as fmm, numpy as np\n"
            "with fmm.enable() as report: np.eye(2) @ np.eye(2)\nprint(report)",
        ],
    ],
)
def test_an_ascii_terminal_gets_its_text(words):
    done = python(*words, PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("?") < len(done.stdout) / 20

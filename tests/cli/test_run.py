import json
import os
import signal
import subprocess
import sys
import textwrap

import pytest

from tests.processes import ROOT, python

WHERE_AM_I = """
    import atexit, sys
    import sibling

    atexit.register(lambda: print(sys.modules["__main__"].sibling.__name__))
    print(__name__, __file__, sys.argv, sys.path[0])
"""

MULTIPLY = """
    import threading, numpy as np, fmm_backends as fmm
    from fmm_backends.scopes.scope import active

    def multiply(size):
        fmm.matmul(np.ones((size, size)), np.ones((size, size)))

    def late():
        threading.main_thread().join()
        multiply(5)

    print(active().policy)
    multiply(3)
    with fmm.enable():
        multiply(4)
    threading.Thread(target=late).start()
"""


@pytest.fixture
def run(tmp_path):
    """Runs the command in a folder where job/script.py holds `code`."""

    def run(code, *words):
        (tmp_path / "job").mkdir()
        (tmp_path / "job" / "sibling.py").write_text("")
        (tmp_path / "job" / "script.py").write_text(textwrap.dedent(code))
        return python("-m", "fmm_backends", "run", *words, cwd=tmp_path)

    return run


def test_a_script_sees_what_it_sees_under_python(run, tmp_path):
    words = ["job/script.py", "--report", "-m", "--", "-h"]
    ours, stock = run(WHERE_AM_I, *words), python(*words, cwd=tmp_path)
    assert (ours.returncode, ours.stdout, ours.stderr) == (0, stock.stdout, "")


def test_a_module_sees_what_it_sees_under_python(run, tmp_path):
    words = ["-m", "job.script", "--policy", "x"]
    ours = run("import sys; print(__name__, __package__, sys.argv, sys.path[0])", *words)
    assert (ours.returncode, ours.stdout) == (0, python(*words, cwd=tmp_path).stdout)


def test_the_report_covers_inner_scopes_and_late_threads(run):
    done = run(MULTIPLY, "--policy", "fast", "--report", "job/script.py")
    assert done.stdout == "Policy('fast')\n"
    rows = [line.split()[:5] for line in done.stderr.splitlines()]
    assert ["3", "small", "cases", "float64", "3"] in rows


def test_verify_prints_a_measured_report(run):
    code = "import numpy as np; a = np.ones((300, 300), int); a @ a"
    done = run(code, "--verify", "job/script.py")
    assert all(word in done.stderr for word in ("difference", "(measured)", "the scope's time"))


def test_the_default_is_accurate_and_silent(run):
    done = run(MULTIPLY, "job/script.py")
    assert (done.stdout, done.stderr) == ("Policy('accurate')\n", "")


@pytest.mark.parametrize("code", ["raise SystemExit(7)", "raise SystemExit('no')", "1 / 0", "1 +"])
def test_a_failure_ends_as_under_python_and_is_still_reported(run, tmp_path, code):
    ours, stock = run(code, "--report", "job/script.py"), python("job/script.py", cwd=tmp_path)
    assert ours.returncode == stock.returncode
    assert ours.stderr.startswith(stock.stderr + "No products were seen.")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "give a script"),
        (["absent.py"], "cannot find the script 'absent.py'"),
        (["-m", "absent"], "No module named absent"),
        (["--json", "absent/report.json", "job/script.py"], "cannot write the report"),
        (["--json", "job/script.py", "job/script.py"], "cannot write the report"),
        (["--policy", "quick", "job/script.py"], "invalid choice: 'quick'"),
    ],
)
def test_bad_usage_is_explained(run, words, message):
    done = run("", *words)
    assert done.returncode
    assert message in done.stderr
    assert "Traceback" not in done.stderr


PRODUCT = "import numpy as np; np.ones((3, 3)) @ np.ones((3, 3))\n"


def shapes(file):
    return [product["shape"] for product in json.loads(file.read_text())["products"]]


def test_a_script_starts_with_pythons_own_modules_and_handlers(run, tmp_path):
    code = """
        import sys
        print(sorted(sys.modules), sys.path, sorted(globals()), sys._getframe().f_back)
        import signal
        print([signal.getsignal(x) for x in sorted(signal.valid_signals())])
    """
    assert run(code, "--report", "job/script.py").stdout == (
        python("job/script.py", cwd=tmp_path).stdout
    )


def test_a_script_sets_the_variables_of_its_blas(run, tmp_path):
    code = f"""
        import os
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        {PRODUCT}
        import threadpoolctl
        print({{library["num_threads"] for library in threadpoolctl.threadpool_info()}})
    """
    assert run(code, "--json", "r.json", "job/script.py").stdout == "{1}\n"
    assert shapes(tmp_path / "r.json") == [[3, 3, 3]]


@pytest.mark.parametrize("order", ["{own}{product}", "{product}{own}"])
def test_a_scripts_modules_stay_its_own_and_we_keep_the_standard_ones(tmp_path, order):
    names = ["html", "json", "uuid", "logging", "fractions", "graphlib", "hashlib"]
    for name in names:
        (tmp_path / f"{name}.py").write_text("print('my', __name__)")
    own = f"import {', '.join(names)}\n"
    code = order.format(own=own, product=PRODUCT) + own + "print(hasattr(html, 'escape'))"
    (tmp_path / "script.py").write_text(code)
    ours = python("-m", "fmm_backends", "run", "--json", "r.json", "script.py", cwd=tmp_path)
    assert (ours.stdout, ours.stderr) == (python("script.py", cwd=tmp_path).stdout, "")
    assert shapes(tmp_path / "r.json") == [[3, 3, 3]]


def test_a_framework_that_fails_to_import_does_not_hide_numpy(tmp_path):
    (tmp_path / "torch.py").write_text("import numpy; raise ImportError")
    (tmp_path / "script.py").write_text(f"try: import torch\nexcept ImportError: {PRODUCT}")
    done = python("-m", "fmm_backends", "run", "--json", "r.json", "script.py", cwd=tmp_path)
    assert (done.stderr, shapes(tmp_path / "r.json")) == ("", [[3, 3, 3]])


def test_the_interpreters_flags_reach_the_script(tmp_path):
    (tmp_path / "script.py").write_text(
        f"{PRODUCT}import sys; print(__debug__, sys.flags.safe_path, sys.stdout.write_through)"
    )
    words = "-m", "fmm_backends", "run", "--json", tmp_path / "r.json", tmp_path / "script.py"
    assert python("-OuE", *words).stdout == "False False True\n"
    assert shapes(tmp_path / "r.json") == [[3, 3, 3]]


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        ("sys.stderr.close(); os.close(2)", 0),
        ("os.chdir('/'); os._exit(0)", 0),
        ("os.kill(os.getpid(), 9)", -9),
        ("raise KeyboardInterrupt", -2),
    ],
)
def test_the_report_is_written_however_the_script_ends(run, tmp_path, ending, status):
    done = run(
        f"import os, sys\n{PRODUCT}{ending}", "--report", "--json", "r.json", "job/script.py"
    )
    assert (done.returncode, shapes(tmp_path / "r.json")) == (status, [[3, 3, 3]])
    assert "3×3×3" in done.stderr


@pytest.mark.parametrize(("code", "status"), [("", 1), ("raise SystemExit(7)", 7)])
def test_a_report_that_cannot_be_written_is_an_error(run, code, status):
    done = run(code, "--json", "/dev/full", "job/script.py")
    assert done.returncode == status
    assert done.stderr == "error: cannot write the report to /dev/full: No space left on device\n"


@pytest.fixture
def start(tmp_path, temporary):
    """Starts a script in a group of its own, over an old report, and waits for its first line."""
    (tmp_path / "r.json").write_text('{"products": "stale"}')

    def start(code):
        (tmp_path / "script.py").write_text(PRODUCT + textwrap.dedent(code))
        process = subprocess.Popen(
            [sys.executable, "-u", "-m", "fmm_backends", "run", "--json", "r.json", "script.py"],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(temporary)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        assert process.stdout.readline() == "ready\n"
        return process

    return start


@pytest.mark.parametrize("send", [os.kill, os.killpg])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_the_report_and_nothing_else(start, tmp_path, temporary, send, number):
    with start("print('ready'); input()") as process:
        send(process.pid, number)
        assert process.wait(60) == -number
    assert shapes(tmp_path / "r.json") == [[3, 3, 3]]
    assert list(temporary.iterdir()) == []


def test_a_signal_arrives_once_whether_sent_to_the_command_or_its_group(start):
    code = """
        import os, signal
        reader, writer = os.pipe2(os.O_NONBLOCK)
        os.set_blocking(reader, True)
        signal.set_wakeup_fd(writer)
        for number in signal.SIGINT, signal.SIGUSR1:
            signal.signal(number, lambda *_: None)
        print("ready")
        for _ in range(4):
            print(os.read(reader, 1)[0])
    """
    with start(code) as process:
        for send, number in [(os.killpg, signal.SIGINT), (os.kill, signal.SIGUSR1)] * 2:
            send(process.pid, number)
            assert process.stdout.readline() == f"{number:d}\n"
        assert process.wait(60) == 0


def test_killing_the_command_kills_the_script_and_leaves_no_old_report(start, tmp_path):
    with start("import time; print('ready'); time.sleep(60); print('alive')") as process:
        process.kill()
        assert process.stdout.read() == ""
    assert (tmp_path / "r.json").read_text() == ""

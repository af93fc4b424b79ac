import gc
import os
import signal
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

from fmm_backends.engines.cards import registry
from fmm_backends.engines.choice import make_plan
from fmm_backends.machine import profile, rates, threads

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# A tuning profile of the developer's own must not steer the planner under test.
_cache = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _cache.name
# Nor must the make of an x86 processor: each is priced as a Zen 3.
if profile.core() is not None:
    profile.save(rates.default_rates(profile.untuned().tile[1], "zen3", profile.half_units()))

# A shell starts a background job with SIGINT ignored, which every child would inherit. A handled
# signal is reset in a child instead, so the Ctrl-C tests work under `nohup make test &` too.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """The frameworks' millions of objects need not be searched for cycles again and again."""
    gc.freeze()


def pytest_unconfigure():
    gc.unfreeze()  # or extension modules would report them as leaks


@pytest.fixture(scope="module", autouse=True)
def _environment():
    """Starting a Dask cluster sets OMP_NUM_THREADS=1 and the like in this process too."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def two_zen_cores(monkeypatch):
    """Plans as for those, whatever the machine."""
    machine = replace(profile.untuned(), rates=rates.default_rates(32, "zen3", ()), spins=False)
    monkeypatch.setattr(profile, "machine", lambda: machine)
    monkeypatch.setattr(threads, "thread_counts", lambda *_: (2, 2))


@pytest.fixture
def no_cards(monkeypatch):
    """As a process that has met no GPU."""
    monkeypatch.setattr(registry, "_met", {})
    make_plan.cache_clear()
    yield
    make_plan.cache_clear()


@pytest.fixture
def own_profile(monkeypatch, tmp_path):
    """As a user who has none yet."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    profile.machine.cache_clear()
    yield
    profile.machine.cache_clear()


@pytest.fixture
def temporary():
    """A folder for TMPDIR, whose name is short enough for the sockets of `multiprocessing`."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.fixture(scope="session")
def published():
    """Other people's rule files, which are kept beside the checkout and never in it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "published"
    if not folder.is_dir():
        pytest.skip("../shared/published is absent")
    return folder

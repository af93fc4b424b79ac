import importlib.util

import pytest

from fmm_backends import routing
from fmm_backends.core.guard import Verdict

collect_ignore_glob = [] if importlib.util.find_spec("dask") else ["*.py"]


@pytest.fixture
def runs(monkeypatch):
    """The plan and the verdict of each chunk product that is run in this process."""
    seen, run = [], routing.run

    def spy(plan, product):
        outcome = run(plan, product)
        if plan.problem.framework.name == "numpy":  # and not torch's hook, testing itself
            seen.append((plan, getattr(outcome, "verdict", Verdict(None))))
        return outcome

    monkeypatch.setattr(routing, "run", spy)
    return seen

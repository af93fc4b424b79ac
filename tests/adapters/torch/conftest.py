import importlib.util

import pytest

import fmm_backends as fmm

collect_ignore_glob = [] if importlib.util.find_spec("torch") else ["test_*.py"]


@pytest.fixture(autouse=True)
def _seeded():
    import torch

    torch.manual_seed(0)


@pytest.fixture(params=["auto", "portable"])
def forced(request):
    """One level of Strassen's rule on each engine."""
    return fmm.Policy("fast", levels=1, engine=request.param)

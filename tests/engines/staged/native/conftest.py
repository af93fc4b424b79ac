import pytest

from fmm_backends.machine import library


@pytest.fixture(params=list(library.extension.TILES))
def isa(request, monkeypatch):
    """Runs a test on each instruction set that this processor has."""
    monkeypatch.setenv("FMM_ISA", request.param)
    library.instruction_set.cache_clear()
    assert library.instruction_set() == request.param
    yield request.param
    library.instruction_set.cache_clear()

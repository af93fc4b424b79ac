import pytest

from fmm_backends import _compiled
from fmm_backends.discovery.readers import read_rule


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads text or bytes through a file whose name says nothing about the format."""
    path = tmp_path_factory.mktemp("readers") / "sample"

    def read(content, key=None):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_rule(path, key)

    return read


@pytest.fixture(scope="session")
def flips():
    module = _compiled.load("discovery._flips")
    if module is None:
        pytest.skip("the compiled search is absent")
    return module

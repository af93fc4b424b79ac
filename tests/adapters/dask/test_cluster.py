"""Real worker processes, on loopback."""

import time

import dask
import dask.array as da
import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.adapters.dask import resources
from tests.adapters.dask.helpers import planned
from tests.adapters.numpy.helpers import whole
from tests.processes import ROOT, python

distributed = pytest.importorskip("distributed")

MEMORY_LIMIT = 256 * 2**20
STRICT = fmm.Policy("fast", levels=2, strict=True)

# Spill by the size of the chunks held. A process's own size is too near so small a limit.
SPILLING = {
    f"distributed.worker.memory.{name}": share
    for name, share in {"target": 0.25, "spill": False, "pause": False, "terminate": False}.items()
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with (
        dask.config.set(SPILLING),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=MEMORY_LIMIT,
            local_directory=tmp_path_factory.mktemp("workers"),
        ) as running,
    ):
        yield running


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected


def test_a_task_on_a_worker_gets_one_thread(client):
    assert resources.share(resources.cluster(), 1) == 1
    assert client.submit(resources.allowance, 8).result() == 1


def test_the_policy_travels_in_the_graph(client):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((130, 2000), "float32") * np.geomspace(1, 1e9, 130, dtype="f4")[:, None]
    b = rng.standard_normal((2000, 90), "float32")
    policy = fmm.Policy("accurate", levels=2, strict=True)
    c, record = planned(da.from_array(a, (50, 900)), da.from_array(b, (1100, 40)), policy)
    assert record.reason.endswith("inside each chunk")
    error = np.abs(c.compute() - a.astype("float64") @ b)
    assert np.all(error <= fmm.error_bound(a, b, policy))
    with pytest.raises(fmm.FallbackError, match="non-finite"):
        fmm.matmul(da.full((8, 8), np.nan, chunks=4), da.ones((8, 8), chunks=4), STRICT).compute()


def test_a_product_larger_than_the_workers_memory(client):
    rng = da.random.default_rng(0)
    a = rng.integers(-3, 4, (36_864, 2048), "int8", chunks=(2048, 1024)).astype("float64")
    b, probe = whole(2048, 64), whole(64)
    assert a.nbytes > 2 * MEMORY_LIMIT
    c, record = planned(a, da.from_array(b, (1024, 32)), STRICT)
    assert record.reason.endswith("inside each chunk")
    np.testing.assert_array_equal(c.compute() @ probe, (a @ (b @ probe)).compute())
    spilled = client.run(lambda dask_worker: sum(dask_worker.data.cumulative_metrics.values()))
    assert sum(spilled.values()) > 0


def test_a_worker_is_stopped_during_a_product(client):
    def held_back(chunk):
        distributed.Event("stopped").wait(60)
        return chunk

    def holders():
        held = client.has_what().items()
        return [worker for worker, keys in held if any("fmm-product" in key[0] for key in keys)]

    a, b = whole(64, 96), whole(96, 48)
    x, y = da.from_array(a, (64, 32)), da.from_array(b, (32, 48))
    late = x[:, 64:].map_blocks(held_back, meta=x)
    c = fmm.matmul(da.concatenate([x[:, :64], late], axis=1), y, STRICT)
    future = client.compute(c, optimize_graph=False)
    deadline = time.monotonic() + 60
    while not (workers := holders()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    client.restart_workers(workers[:1])  # what it held is lost
    assert not future.done()
    distributed.Event("stopped").set()
    np.testing.assert_array_equal(future.result(60), a @ b)


def test_the_example_runs():
    done = python(ROOT / "examples" / "dask_example.py")
    assert done.returncode == 0, done.stderr
    assert "inside each chunk" in done.stdout

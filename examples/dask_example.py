"""Multiplies two Dask arrays on two worker processes, with a fast rule inside each chunk."""

import dask.array as da
from dask.distributed import Client, LocalCluster

import fmm_backends as fmm

POLICY = fmm.Policy("accurate", levels=2)  # forced, as these chunks are too small to gain

if __name__ == "__main__":
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster):
        rng = da.random.default_rng(0)
        a = rng.standard_normal((1000, 2000), chunks=(500, 1000))
        b = rng.standard_normal((2000, 900), chunks=(1200, 500))  # chunks need not match

        with fmm.enable(POLICY) as report:
            c = fmm.matmul(a, b)  # lazy: the policy is now part of the graph

        print(report)
        print(f"differs from Dask's own by {abs(c - a @ b).max().compute():.1e}")

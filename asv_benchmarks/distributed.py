"""Dask on two worker processes. `python -m asv_benchmarks.distributed` prints every figure."""

from importlib import import_module

import fmm_backends as fmm

from . import racing, timing
from .common import ROUNDS, SMALL, needs, policy, relative

SIZE = 1024 if SMALL else 8192

CHUNK = SIZE // 2  # Dask's default for 8192


class Dask:
    """8192³ float64, from operands in the workers' memory to a result there. One thread each."""

    unit = "of Dask's own time"

    def setup(self):
        needs("dask", "distributed")
        distributed = import_module("distributed")
        self.cluster = distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        self.client = distributed.Client(self.cluster)

    def teardown(self):
        self.client.close()
        self.cluster.close()

    def track_accurate(self):
        return relative(self.ours(), self.own())

    def own(self):
        a, b = _operands()
        return lambda: _computed(a @ b)

    def ours(self):
        (a, b), chosen = _operands(), policy("accurate", strict=True)

        def run():
            with timing.expecting(chosen):
                c = fmm.matmul(a, b)
            return _computed(c)  # under `strict`, a worker that falls back raises

        return run


def _operands():
    rng, shape = import_module("dask.array").random.default_rng(0), (SIZE, SIZE)
    return [_computed(rng.standard_normal(shape, chunks=CHUNK)) for _ in "ab"]


def _computed(x):
    x = x.persist()
    for future in import_module("distributed").wait(x).done:
        if future.status != "finished":
            future.result()  # raises what the task raised
    return x


def main():
    benchmark = Dask()
    benchmark.setup()
    try:
        ours = {"in a scope": benchmark.ours()}
        race = racing.race({"own": benchmark.own()}, ours, ROUNDS, seconds=300)
    finally:
        benchmark.teardown()
    print(f"{SIZE}³ float64 under 'accurate', two workers of one thread, {race.rounds} rounds")
    print(f"{'Dask alone':<20}{race.seconds('own'):8.2f} s  {race.control} against itself")
    for name in ours:
        print(f"{name:<20}{race.seconds(name):8.2f} s  {race.speed(name)}")


if __name__ == "__main__":
    main()

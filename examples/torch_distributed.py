"""DistributedDataParallel and DTensor in two local processes. Each routes its own products."""

import os
import sys
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributed.tensor import Replicate, Shard, distribute_tensor

import fmm_backends as fmm

POLICY = fmm.Policy("fast", levels=1)  # forced, as these products are too small to gain


def work(rank: int, store: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store, world_size=2, rank=rank)
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(512, 512))
    mesh = dist.init_device_mesh("cpu", (2,))
    a = distribute_tensor(torch.randn(768, 512), mesh, [Shard(0)])
    b = distribute_tensor(torch.randn(512, 256), mesh, [Replicate()])

    with fmm.enable(POLICY) as report:  # in every process: a scope does not cross to another
        model(torch.randn(128, 512)).square().mean().backward()
        c = a @ b

    if rank == 0:
        print(report)
        print(f"a @ b is {c.placements}, with {tuple(c.to_local().shape)} here")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (Path(folder, "store").as_uri(),), nprocs=2)

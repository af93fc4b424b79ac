"""DistributedDataParallel and DTensor, in two processes that talk over loopback."""

import copy
import os
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

import fmm_backends as fmm
from tests.adapters.torch.helpers import FAST, all_fast, assert_same, whole


def check_data_parallel(rank):
    model = torch.nn.Linear(12, 10).double()
    model.load_state_dict({"weight": whole(10, 12), "bias": whole(10)})
    x = whole(16, 12)
    parallel = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(model))
    with all_fast(calls=2) as report:
        parallel(x.chunk(2)[rank]).square().sum().backward()
    (model(x).square().sum() / 2).backward()
    assert report.products[0].shape == (8, 12, 10)
    assert_same([p.grad for p in parallel.parameters()], [p.grad for p in model.parameters()])


def check_dtensor():
    from torch.distributed.tensor import Replicate, Shard, distribute_tensor

    mesh = dist.init_device_mesh("cpu", (2,))
    a, b, weights = whole(16, 12).requires_grad_(), whole(12, 8).requires_grad_(), whole(16, 8)
    expected = a @ b, *torch.autograd.grad(a @ b, (a, b), weights)
    layouts = {(8, 12, 8): (Shard(0), Replicate()), (16, 6, 8): (Shard(1), Shard(0))}
    for local_shape, (left, right) in layouts.items():
        x, y = distribute_tensor(a, mesh, [left]), distribute_tensor(b, mesh, [right])
        with all_fast(calls=3) as report:
            result = x @ y
            gradients = torch.autograd.grad(result.full_tensor(), (x, y), weights)
        assert report.products[0].shape == local_shape
        for actual, wanted in zip((result, *gradients), expected, strict=True):
            assert torch.equal(actual.full_tensor(), wanted)
        with all_fast("accurate", calls=1):
            explicit = fmm.matmul(x, y, FAST)
        assert torch.equal(explicit.full_tensor(), expected[0])


def worker(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    check_data_parallel(rank)
    check_dtensor()
    dist.barrier()
    dist.destroy_process_group()


@pytest.mark.skipif(not dist.is_available(), reason="this torch has no distributed support")
def test_local_products_are_routed_and_gradients_match_one_process(tmp_path):
    torch.multiprocessing.spawn(worker, ((tmp_path / "store").as_uri(),), nprocs=2)

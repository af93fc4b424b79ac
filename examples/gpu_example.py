"""Trains a float32 network on a GPU's tensor cores. With no card, Triton interprets it."""

import os

import torch

import fmm_backends as fmm

if torch.cuda.is_available():
    device, width, policy = "cuda", 4096, fmm.Policy()
else:
    os.environ["TRITON_INTERPRET"] = "1"
    device, width, policy = "cpu", 128, fmm.Policy(engine="triton")

layers = torch.nn.Linear(width, width), torch.nn.GELU(), torch.nn.Linear(width, width)
model, x = torch.nn.Sequential(*layers).to(device), torch.randn(width, width, device=device)
optimiser = torch.optim.SGD(model.parameters(), lr=0.1)

with fmm.enable(policy) as report:
    for _ in range(2):
        optimiser.zero_grad()
        (model(x) - x).square().mean().backward()
        optimiser.step()
print(report)

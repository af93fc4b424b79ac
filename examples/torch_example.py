"""An unmodified PyTorch model, forward and backward, on fast products."""

import torch
from torch import nn

import fmm_backends as fmm

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(4096, 4096), nn.GELU(), nn.Linear(4096, 10))
x = torch.randn(4096, 4096)

with fmm.enable("fast") as report:
    y = model(x)
    y.square().mean().backward()
print(report)

stock = model(x)
print(f"largest difference from stock: {(y - stock).abs().max() / stock.abs().max():.1e}")

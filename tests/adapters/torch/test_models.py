"""Whole models. They run in float64, where a wrong product stands out from rounding."""

import pytest
import torch
from torch import nn

import fmm_backends as fmm
from tests.adapters.torch.helpers import FAST, all_calls, all_fast, assert_same, fast_calls

# One product here errs by under 10³·u ≈ 10⁻¹³; the rest is room for the layers to amplify that.
CLOSE = {"rtol": 1e-9, "atol": 1e-11}


def test_fused_attention():
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True).double().eval()
    x = torch.randn(2, 8, 16, dtype=torch.float64)
    with torch.no_grad():
        expected = layer(x)
        with fmm.enable("accurate") as report:
            assert_same(layer(x), expected)
        assert {record.engine for record in report.products} == {"framework"}
        with all_fast(calls=all_calls(report)):
            result = layer(x)
    torch.testing.assert_close(result, expected, **CLOSE)


def test_a_hugging_face_model_forward_and_backward():
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(
        vocab_size=64,
        n_positions=16,
        n_embd=32,
        n_layer=2,
        n_head=2,
        bos_token_id=0,
        eos_token_id=0,
    )
    model = transformers.GPT2LMHeadModel(config).double().eval()
    tokens = torch.randint(64, (2, 16))

    def step():
        logits = model(tokens).logits
        loss = nn.functional.cross_entropy(logits.flatten(0, 1), tokens.roll(-1, 1).flatten())
        return logits, torch.autograd.grad(loss, list(model.parameters()))

    with all_fast() as report:
        result = step()
    torch.testing.assert_close(result, step(), **CLOSE)
    assert fast_calls(report) >= 3 * (4 * config.n_layer + 1)  # each linear layer, and 2 gradients


def test_training_follows_the_stock_loss_curve():
    x = torch.randn(64, 16, dtype=torch.float64)
    y = torch.sin(x[:, :4] + x[:, 4:8])

    def train():
        torch.manual_seed(1)
        model = nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 4)).double()
        optimiser = torch.optim.SGD(model.parameters(), lr=0.3, momentum=0.9)
        for _ in range(40):
            optimiser.zero_grad()
            loss = nn.functional.mse_loss(model(x), y)
            loss.backward()
            optimiser.step()
            yield loss.item()

    with all_fast(FAST, calls=40 * 5):
        losses = list(train())
    torch.testing.assert_close(losses, list(train()), **CLOSE)
    assert losses[-1] < losses[0] / 4

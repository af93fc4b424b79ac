"""A pretrained transformer on real text. It needs torch and transformers."""

import importlib
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any

from fmm_backends.experiments.families import Matrix

DISTILGPT2 = "distilbert/distilgpt2"
BERT = "google-bert/bert-base-uncased"
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"


def load(
    name: str, sequences: int = 8, length: int = 256, kind: str = "AutoModel"
) -> tuple[Any, Callable[[], Any]]:
    """The model, from Hugging Face, and a call that gives its last hidden state or its logits.

    The text is the Python language reference, which every Python ships.
    """
    torch, transformers = map(importlib.import_module, ("torch", "transformers"))
    transformers.logging.set_verbosity_error()
    model = getattr(transformers, kind).from_pretrained(name).eval()
    words = " ".join(topics.values()).split()[: sequences * length]
    tokens = transformers.AutoTokenizer.from_pretrained(name)(" ".join(words))["input_ids"]
    ids = torch.tensor(tokens[: sequences * length]).view(sequences, length)
    return model, torch.inference_mode()(lambda: model(ids)[0])


def random_layer(dtype: str) -> Callable[[], Any]:
    """A stand-in that needs no download."""
    torch = importlib.import_module("torch")
    torch.manual_seed(0)
    layer = torch.nn.TransformerEncoderLayer(768, 12, dtype=getattr(torch, dtype)).eval()
    x = torch.randn(64, 768, dtype=getattr(torch, dtype))
    forward: Callable[[], Any] = torch.inference_mode()(lambda: layer(x))
    return forward


def layer_operands(name: str, layers: list[str]) -> list[tuple[Matrix, Matrix]]:
    """The activations and the weights that each of these linear layers multiplies."""
    model, forward = load(name)
    found = {}

    def keep(layer: Any, inputs: tuple[Any, ...]) -> None:
        weights = layer.weight.detach().numpy()
        transposed = type(layer).__name__ == "Linear"
        found[layer] = inputs[0].flatten(0, -2).numpy().copy(), weights.T if transposed else weights

    for layer in layers:
        model.get_submodule(layer).register_forward_pre_hook(keep)
    forward()
    return [found[model.get_submodule(layer)] for layer in layers]

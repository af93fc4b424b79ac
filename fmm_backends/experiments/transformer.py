"""A pretrained transformer on real text. It needs torch and transformers."""

import importlib
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any

from fmm_backends.experiments.families import Matrix

DISTILGPT2 = "distilbert/distilgpt2"
BERT = "google-bert/bert-base-uncased"
SEQUENCE = 256


def load(name: str, sequences: int = 8) -> tuple[Any, Callable[[], Any]]:
    """The model, from Hugging Face, and a call that gives its last hidden state.

    The text is the Python language reference, which every Python ships.
    """
    torch, transformers = map(importlib.import_module, ("torch", "transformers"))
    transformers.logging.set_verbosity_error()
    model = transformers.AutoModel.from_pretrained(name).eval()
    words = " ".join(topics.values()).split()[: sequences * SEQUENCE]
    tokens = transformers.AutoTokenizer.from_pretrained(name)(" ".join(words))["input_ids"]
    ids = torch.tensor(tokens[: sequences * SEQUENCE]).view(sequences, SEQUENCE)
    return model, torch.inference_mode()(lambda: model(ids).last_hidden_state)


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

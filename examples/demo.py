"""Unmodified NumPy, PyTorch, JAX and transformer code, with and without a scope around it."""

import argparse

import numpy as np

import fmm_backends as fmm
from fmm_backends.experiments import transformer
from fmm_backends.tuning import racing, timing


def compare(title, work, as_numpy, reference, policies, rounds):
    """Prints the time and the error of `work`, as it is and under each policy."""
    race = racing.race({"stock": work}, {x: timing.under(x, work) for x in policies}, rounds)
    print(f"\n{title}")
    for name in ("stock", *policies):
        with fmm.disable() if name == "stock" else fmm.enable(name) as report:
            result = as_numpy(work())
        error = np.abs(result - reference).max() / np.abs(reference).max()
        speed = "" if name == "stock" else str(race.speed(name))
        share = "".join(line for line in str(report or "").splitlines() if "flops" in line)
        print(f"  {name:<9}{race.seconds(name):7.3f} s  {speed:<19}error {error:.1e}   {share}")


def products(size, policies, rounds):
    a, b = timing.operands(size, size, size, "float32")
    reference = a.astype(np.float64) @ b.astype(np.float64)
    for framework in timing.installed():
        title = f"{framework}: a @ b, {size}³ float32"
        compare(title, timing.product(framework, a, b), np.asarray, reference, policies, rounds)


def language_model(sequences, policies, rounds):
    name = transformer.DISTILGPT2
    try:
        model, forward = transformer.load(name, sequences)
    except Exception as error:  # no torch or transformers, or one of many ways to be offline
        print(f"\nSkipping {name}: it could not be loaded ({str(error).splitlines()[0]})")
        return
    model.double()
    reference = forward().numpy()
    model.float()
    title = f"{name}: {sequences * transformer.SEQUENCE} tokens of text"
    compare(title, forward, np.asarray, reference, policies, rounds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4096)
    parser.add_argument("--sequences", type=int, default=16, help="0 skips the transformer")
    parser.add_argument("--rounds", type=int, default=6)
    args = parser.parse_args()
    print("Errors are the largest against float64, over the largest entry of the result.")
    products(args.size, ["fast", "accurate"], args.rounds)
    if args.sequences:
        language_model(args.sequences, ["fast", "accurate"], args.rounds)

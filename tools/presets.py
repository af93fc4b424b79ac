"""Measures each preset's error by kind of data, and plots error against speed.

python -m tools.presets [--size N] [--plot FILE] [--no-model]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fmm_backends as fmm
from fmm_backends.experiments.base import Curve, Panel, Result
from fmm_backends.experiments.scaled import sample
from fmm_backends.tuning import racing, timing
from tools import workloads
from tools.families import Matrix
from tools.stress import error_over_promise

_COLUMNS = {
    "fast": fmm.Policy("fast", levels=2),
    "max-norm scaling": fmm.Policy("fast", levels=2, scaling="repeated"),
    "balanced": fmm.Policy("balanced", levels=2),
    "accurate": fmm.Policy("accurate", levels=2),
}
_LAYERS = ["h.2.attn.c_attn", "h.2.attn.c_proj", "h.2.mlp.c_fc", "h.2.mlp.c_proj"]


def _paper(number: int, size: int) -> tuple[Matrix, Matrix]:
    a, b = sample(number, size, np.random.default_rng(number))
    return a.astype(np.float32), b.astype(np.float32)


def _kinds(size: int, model: bool) -> Iterator[tuple[str, tuple[Matrix, Matrix]]]:
    a, b = timing.operands(size, size, size, "float32")
    corners = np.kron([[1, 1e-7], [1e-7, 1]], np.ones((size // 2,) * 2)).astype(np.float32)
    yield "Gaussian", (a, b)
    for number in (1, 2, 3):
        yield f"the paper's distribution {number}", _paper(number, size)
    yield "heavy-tailed", (a**3, b**3)
    yield "small off-diagonal blocks", (a * corners, b * corners)
    yield "triangular × triangular", (np.triu(a), np.triu(b))
    if model:
        pairs = layer_operands(workloads.DISTILGPT2, _LAYERS)
        yield from ((f"distilgpt2 {name}", x) for name, x in zip(_LAYERS, pairs, strict=True))


def _error(a: Matrix, b: Matrix, policy: fmm.Policy | None) -> float:
    """The largest error in units of u·(|A||B|)ᵢⱼ, in which `accurate` promises K."""
    c = fmm.matmul(a, b, policy) if policy else a @ b
    return error_over_promise(a, b, c) * len(b)


def table(size: int, model: bool) -> Iterator[list[str]]:
    """The heading, then one row per kind of data."""
    yield ["data", "K", "NumPy", *_COLUMNS, "route under accurate"]
    for name, (a, b) in _kinds(size, model):
        errors = [_error(a, b, policy) for policy in (None, *_COLUMNS.values())]
        with fmm.enable(_COLUMNS["accurate"]) as report:
            fmm.matmul(a, b)
        (record,) = report.products
        route = f"L={record.levels}, scaling {record.scaling}" if record.levels else "classical"
        yield [
            name,
            str(a.shape[1]),
            *(f"{x:.0f}" if x < 1e4 else f"{x:.0e}" for x in errors),
            route,
        ]


def by_depth() -> Iterator[list[str]]:
    """The largest error over NumPy's, at each depth: the heading, then a row per kind of data."""
    rng, depths = np.random.default_rng(0), range(1, 5)
    yield ["levels", *map(str, depths)]
    for name, draw in (("Gaussian", rng.standard_normal), ("uniform on (0, 1)", rng.random)):
        a, b = draw((512, 4096), dtype=np.float32), draw((4096, 512), dtype=np.float32)
        stock = _error(a, b, None)
        ratios = (_error(a, b, fmm.Policy("fast", levels=depth)) / stock for depth in depths)
        yield [name, *(f"{x:.1f}×" for x in ratios)]


def _levels_run(a: Matrix, b: Matrix, policy: fmm.Policy) -> str:
    with fmm.enable(policy) as report:
        fmm.matmul(a, b)
    return str(report.products[0].levels)


def trade_off(size: int) -> Result:
    """Error against speed, from zero levels to three."""
    panels = []
    gaussian = timing.operands(size, size, size, "float32")
    for title, (a, b) in (("Gaussian", gaussian), ("The paper's distribution 2", _paper(2, size))):
        names = ("fast", "accurate")
        policies = {name: [fmm.Policy(name, levels=depth) for depth in range(4)] for name in names}
        work = timing.product("numpy", a, b)
        ours = {x: timing.under(x, work) for own in policies.values() for x in own}
        race = racing.race({"NumPy": work}, ours)
        curves = [Curve("NumPy", [1.0], [_error(a, b, None)])]
        for name, own in policies.items():
            speeds, errors = [race.speed(x).median for x in own], [_error(a, b, x) for x in own]
            curves.append(Curve(name, speeds, errors, notes=[_levels_run(a, b, x) for x in own]))
        panels.append(Panel(title, "speed over NumPy", "largest error / (u·|A||B|)", curves))
    return Result(f"{size}³ float32. Each point has the levels that ran.", (), panels=panels)


def layer_operands(name: str, layers: list[str]) -> list[tuple[Matrix, Matrix]]:
    """The activations and the weights that each of these linear layers multiplies."""
    model, forward = workloads.load(name)
    found = {}

    def keep(layer: Any, inputs: tuple[Any, ...]) -> None:
        weights = layer.weight.detach().numpy()
        transposed = type(layer).__name__ == "Linear"
        found[layer] = inputs[0].flatten(0, -2).numpy().copy(), weights.T if transposed else weights

    for layer in layers:
        model.get_submodule(layer).register_forward_pre_hook(keep)
    forward()
    return [found[model.get_submodule(layer)] for layer in layers]


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--size", type=int, default=2048, help="even; the plot takes twice this")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--no-model", action="store_true", help="leave out distilgpt2")
    args = parser.parse_args()
    for rows in (table(args.size, not args.no_model), by_depth()):
        print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n", end="\n\n")
    if args.plot:
        from fmm_backends.experiments.plots import draw

        draw(trade_off(2 * args.size), args.plot)


if __name__ == "__main__":
    main()

"""Section 5.2: what sharing out a rule's block-permuted variants does to growth and to error."""

from collections.abc import Callable

import numpy as np

from fmm_backends import Rule, Tree, rules
from fmm_backends.experiments import reference
from fmm_backends.experiments.base import Curve, Panel, Result, Setup

_SCHEDULES: dict[str, Callable[[Rule, int], Tree]] = {
    "stationary": Tree.stationary,
    "round-robin": Tree.round_robin,
    "random": Tree.random,
    "balanced": Tree.balanced,
}


def non_uniform(setup: Setup) -> Result:
    """The growth of each schedule, and its largest error on Gaussian float32 matrices."""
    n, trials, depths = setup.pick(
        quick=(36, 2, {"strassen": 2}),
        default=(432, 3, {"strassen": 5, "winograd": 4, "ballard_323_15": 3}),
        full=(2592, 20, {"strassen": 5, "winograd": 5, "ballard_323_15": 3}),
    )
    trees = {
        (name, level, schedule): make(rules()[name], level)
        for name, depth in depths.items()
        for level in range(1, depth + 1)
        for schedule, make in _SCHEDULES.items()
    }
    error, rng = dict.fromkeys(trees, 0.0), np.random.default_rng(0)
    for _ in setup.track(range(trials)):
        a, b = rng.standard_normal((2, n, n), dtype=np.float32)
        exact = reference.product(a, b)
        for key, tree in trees.items():
            error[key] += exact.error(setup.multiply(a, b, tree)).max() / trials

    title = f"Variant schedules on {n}³ Gaussian float32: largest error, and growth (dashed)"
    header = ("rule", "levels", *(f"{schedule}: growth, error" for schedule in _SCHEDULES))
    result = Result(title, header, note=f"Means of {trials} trials, on the {setup.engine} engine.")
    growth = {key: tree.growth for key, tree in trees.items()}
    for name, depth in depths.items():
        levels, curves = range(1, depth + 1), []
        for level in levels:
            keys = ((name, level, schedule) for schedule in _SCHEDULES)
            result.rows.append((name, level, *(f"{growth[x]:g}, {error[x]:.1e}" for x in keys)))
        for schedule in _SCHEDULES:
            for values in (error, growth):
                ratios = [values[name, x, schedule] / values[name, x, "stationary"] for x in levels]
                curves.append(Curve(schedule, levels, ratios, dashed=values is growth))
        result.panels.append(Panel(name, "levels", "over the stationary tree's", curves, log=False))
    return result

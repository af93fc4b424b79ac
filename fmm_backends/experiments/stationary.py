"""Section 5.1: measured error and bound for four ⟨4,2,3⟩ rules of rank 20."""

import itertools

import numpy as np
from threadpoolctl import threadpool_limits

from fmm_backends import Rule, Tree, rules
from fmm_backends.experiments import reference
from fmm_backends.experiments.base import Curve, Panel, Result, Setup, level_names
from fmm_backends.experiments.quantities import Printed, found
from fmm_backends.experiments.reference import Array

_FOUR_RULES = [
    Printed((4, 2, 3), 20, *figures)
    for figures in ((130, 14, 34), (134, 13, 32), (138, 12, 34), (156, 26, 132))
]
_LOWER_ENDS = {"U(0,1)": 0, "U(−1,1)": -1}
_MOST_ELEMENTS = 2**18


def stacked_product(rule: Rule, levels: int, a: Array, b: Array) -> Array:
    """The paper's recursion on stacks of matrices whose dimensions divide evenly.

    Six levels have 64 million leaves, more than the engines accept, so all the products of a
    level go down together as one taller stack.
    """
    if levels == 0:
        return np.asarray(a @ b)
    if len(a) > 1 and a.size + b.size > _MOST_ELEMENTS:
        halves = zip(np.array_split(a, 2), np.array_split(b, 2), strict=True)
        return np.concatenate([stacked_product(rule, levels, x, y) for x, y in halves])
    (m, k, n), (u, v, w) = rule.shape, rule.arrays
    products = stacked_product(rule, levels - 1, _sums(a, u, m, k), _sums(b, v, k, n))
    _, height, width = products.shape
    c = np.dot(w, products.reshape(rule.rank, -1)).reshape(m, n, len(a), height, width)
    return np.asarray(c.transpose(2, 0, 3, 1, 4).reshape(len(a), m * height, n * width))


def _sums(x: Array, table: Array, rows: int, columns: int) -> Array:
    height, width = x.shape[1] // rows, x.shape[2] // columns
    blocks = x.reshape(-1, rows, height, columns, width).transpose(1, 3, 0, 2, 4)
    return np.asarray(np.dot(table.T, blocks.reshape(len(table), -1)).reshape(-1, height, width))


def errors_423(setup: Setup) -> Result:
    """The largest error in float64 at each depth, beside the bound."""
    (m, k, n), depth, trials = setup.pick(
        quick=((16, 16, 9), 2, 2),
        default=((1024, 256, 243), 5, 2),
        full=((4096, 256, 2187), 6, 100),
    )
    present, note = found(_FOUR_RULES, setup)
    ours = [rule for rule in rules().values() if (rule.shape, rule.rank) == ((4, 2, 3), 20)]
    named = {f"({x.nnz}, {x.Q}, {x.E})": x for x in present.values() or ours}
    if ours and not present:
        note += " The catalogue's own are shown instead."
    levels = range(1, depth + 1)
    title = f"⟨4,2,3⟩ on {m}×{k}×{n} float64: largest error in {trials} trials, and bound (dashed)"
    result = Result(title, ("entries", "(nnz, Q, E)", "", *level_names(levels)), note=note)

    worst = {key: np.zeros(depth) for key in itertools.product(_LOWER_ENDS, ["classical", *named])}
    rng = np.random.default_rng(0)
    for entries in setup.track([*_LOWER_ENDS] * trials):
        a, b = (rng.uniform(_LOWER_ENDS[entries], 1, shape) for shape in ((m, k), (k, n)))
        exact = reference.product(a, b)
        errors = {"classical": [exact.error(np.dot(a, b)).max()]}
        for label, rule in named.items():
            products = (stacked_product(rule, level, a[None], b[None])[0] for level in levels)
            with threadpool_limits(1):  # the many thin products only make threads wait
                errors[label] = [exact.error(c).max() for c in products]
        for label, values in errors.items():
            worst[entries, label] = np.maximum(worst[entries, label], values)

    trees = {"classical": [Tree.leaf()] * depth}
    trees |= {label: [Tree.stationary(x, level) for level in levels] for label, x in named.items()}
    for entries in _LOWER_ENDS:
        curves = []
        for label, deepening in trees.items():
            measured = worst[entries, label].tolist()
            bound = [tree.error_factor(k) * 2.0**-53 for tree in deepening]
            curves += [Curve(label, levels, measured), Curve(label, levels, bound, dashed=True)]
            result.rows += [(entries, label, "error", *measured), (entries, label, "bound", *bound)]
        result.panels.append(Panel(entries, "levels", "max |Ĉ − C|", curves))
    return result

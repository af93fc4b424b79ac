"""The order in which a leaf adds up a dot product, and so what it rounds.

Products are added in a row to make a chain, chains to make a piece, and pieces to make the whole.
"""

from typing import NamedTuple

_PIECE = 512  # the most depth that our kernel takes at once: a block of B this deep stays in L2
_UNIT = 64  # no segment of the guard's then straddles two pieces


def ceil_div(a: int, b: int) -> int:
    """⌈a/b⌉, without the rounding of a float quotient."""
    return -(-a // b)


def piece(depth: int) -> int:
    """The length of the nearly equal pieces into which a leaf's depth is cut."""
    pieces = ceil_div(max(depth, 1), _PIECE)
    unit = _UNIT if pieces > 1 else 16
    return ceil_div(max(depth, 1), pieces * unit) * unit


def chained_variance(depth: int, chain: int) -> float:
    """The mean number of terms in the running sums of chains that are added in order."""
    return (min(depth, chain) + depth / chain) / 2


class Roundings(NamedTuple):
    """At most counts[t] roundings befall sums of terms within segments starts[t] to stops[t] − 1.

    So no term of segment s is rounded more than weights[s] times.
    """

    starts: list[int]
    stops: list[int]
    counts: list[float]
    weights: list[float]


def by_segment(
    pieces: list[list[range]],
    length: int,
    in_order: bool,
    *,
    own: float = 1,
    added: float = 1,
    each: int = 0,
) -> Roundings:
    """The roundings of these chains in segments of `length`. A chain is added `in_order` or not.

    A product has its `own` roundings, and an addition within a chain counts as `added`. If `each`
    is set, every chain is rounded that often as a whole instead, whatever its length.
    """
    depth = pieces[-1][-1].stop
    counts = {(0, ceil_div(depth, length)): own}

    def add(start: int, stop: int, count: float) -> None:
        span = start // length, ceil_div(stop, length)
        counts[span] = counts.get(span, 0) + count

    for chains in pieces:
        for run in chains:
            if each:
                add(run.start, run.stop, each)
            elif run.start % length == 0:  # a later chain in the same segment is counted with it
                for part in runs(run, length) if in_order else [run]:
                    add(run.start, part.stop, added * len(part))
            if run.start > chains[0].start:
                add(chains[0].start, run.stop, 1)
        if chains[0].start:
            add(0, chains[-1].stop, 1)
    weights = [0.0] * ceil_div(depth, length)
    for (start, stop), count in counts.items():
        weights[start:stop] = [weight + count for weight in weights[start:stop]]
    starts, stops = map(list, zip(*counts, strict=True))
    return Roundings(starts, stops, [*map(float, counts.values())], weights)


def runs(whole: range, length: int) -> list[range]:
    return [whole[i : i + length] for i in range(0, len(whole), length)]

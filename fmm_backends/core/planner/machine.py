"""What the planner knows of the machine and of a framework. `machine` finds both out."""

from dataclasses import dataclass
from typing import NamedTuple


class Framework(NamedTuple):
    """The library whose product ours must beat.

    Attributes:
        stand_in: whose rates serve where it has none of its own.
        loops: the dtypes, and kinds of dtype, that it multiplies in a plain loop on one thread.
        raises_flags: whether its product reports overflow and invalid operations, as ours cannot.
        has_gram: whether it multiplies a buffer by its own transpose at half the cost.
        flushes: whether its own arithmetic flushes subnormal numbers to zero.
        small_pages: whether its results lie on small pages, which are slow to fault in.
        multiplies_leaves: whether a tree's leaves may run on its product, or only on NumPy's.
        is_ours: whether it is one of our own factorisations, which has no product of its own.
        compiles: whether each operation that we ask of it adds to a compilation.
    """

    name: str
    stand_in: str
    loops: tuple[str, ...] = ()
    raises_flags: bool = False
    has_gram: bool = False
    flushes: bool = False
    small_pages: bool = False
    multiplies_leaves: bool = False
    is_ours: bool = False
    compiles: bool = False


@dataclass(frozen=True, eq=False)
class Machine:
    """Rates are per thread. Machines compare by identity, which keeps plan look-ups cheap.

    Attributes:
        native: whether the compiled engine is there.
        tile: the rows of its micro-kernel's tile, and the bytes in one of its vectors.
        rates: the cost model's constants, by name; see `machine.rates`.
        spins: whether a BLAS's idle threads spin beside ours after each of its calls.
    """

    native: bool
    tile: tuple[int, int]
    rates: dict[str, float]
    spins: bool = False

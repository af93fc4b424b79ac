"""Rules mod 2, in the form that the search walks on.

A scheme is a list of products, and a product is three bit masks: matrices of sizes m×k, k×n and
n×m, whose entry (i, j) is bit 8i + j. The third is indexed like C transposed, which makes the
three interchangeable.
"""

import itertools

from fmm_backends.core.brent import Shape

SIDE = 8

Scheme = list[list[int]]


def unit(row: int, column: int) -> int:
    """The matrix with a single one."""
    return 1 << (SIDE * row + column)


def ones(factor: int) -> list[tuple[int, int]]:
    """The (row, column) of each one in a matrix."""
    return [divmod(bit, SIDE) for bit in range(factor.bit_length()) if factor >> bit & 1]


def classical(rows: range, inner: range, columns: range) -> Scheme:
    """One product for each scalar multiplication in a box of indices."""
    box = itertools.product(rows, inner, columns)
    return [[unit(i, j), unit(j, k), unit(k, i)] for i, j, k in box]


def grown(scheme: Scheme, shape: Shape, axis: int) -> tuple[Scheme, Shape]:
    """The scheme with a classical slab glued on, and its shape, one longer along `axis`."""
    box = [range(size) for size in shape]
    box[axis] = range(shape[axis], shape[axis] + 1)
    return scheme + classical(*box), (box[0].stop, box[1].stop, box[2].stop)


def orientations(scheme: Scheme, shape: Shape) -> list[Scheme]:
    """The rotations of a scheme that have its shape, or whose transposes do.

    Transposing changes none of E, Q and nnz, so each rotation comes at most once.
    """
    found = []
    for turn in range(3):
        sizes = shape[turn:] + shape[:turn]
        rotated = [product[turn:] + product[:turn] for product in scheme]
        if sizes == shape:
            found.append(rotated)
        elif sizes[::-1] == shape:  # Cᵀ = BᵀAᵀ
            found.append([[_transposed(x) for x in (b, a, c)] for a, b, c in rotated])
    return found


def _transposed(factor: int) -> int:
    return sum(unit(column, row) for row, column in ones(factor))

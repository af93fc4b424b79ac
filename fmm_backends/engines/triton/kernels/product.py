"""The split kernel: a tile of the product from pieces, its test, and its classical repair.

`multiply` leaves NaN in each entry that fails, and `repair` replaces only those. So an entry's
bits depend on its own two lines, and not on the tile that it lies in.
"""

import triton
import triton.language as tl

from fmm_backends.engines.triton.kernels.pieces import (
    CHAIN,
    COUNT,
    GRID,
    IS_SHORT,
    LEAST,
    NOTES,
    PEAK,
    TINY,
    UNIT,
)

# Whether a tile must round as its mirror image does, which takes more additions.
NEVER, IF_ALIKE, ALWAYS = range(3)
_IF_ALIKE, _ALWAYS = map(tl.constexpr, (IF_ALIKE, ALWAYS))

_BAND = tl.constexpr(8)  # rows of tiles that run together, and share their columns in L2
_NORMAL, _INEXACT = tl.constexpr(2.0**-126), tl.constexpr(2.0**25)
_NAN = tl.constexpr(0x7FC00000)


@triton.jit
def _place(m: tl.tensor, n: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tuple:
    """This program's matrix, and the first row and column of its tile."""
    down, across = (m + ROWS - 1) // ROWS, (n + COLUMNS - 1) // COLUMNS
    matrix, number = tl.program_id(0) // (down * across), tl.program_id(0) % (down * across)
    band, within = number // (_BAND * across) * _BAND, number % (_BAND * across)
    height = tl.minimum(down - band, _BAND)
    return matrix, (band + within % height) * ROWS, within // height * COLUMNS


@triton.jit
def _chain(
    pieces: tl.tensor,
    row: tl.tensor,
    k: tl.tensor,
    pitch: tl.tensor,
    LINES: tl.constexpr,
    DESCRIBED: tl.constexpr,
) -> tl.tuple:
    if DESCRIBED:
        hi, lo = pieces.load([row, 2 * k]), pieces.load([row, 2 * k + CHAIN])
    else:
        rows = (row + tl.arange(0, LINES)).to(tl.int64)
        at = pieces + rows[:, None] * (2 * pitch) + (2 * k + tl.arange(0, CHAIN))[None, :]
        hi, lo = tl.load(at), tl.load(at + CHAIN)
    return hi, lo


@triton.jit
def _sums(
    a: tl.tensor,
    b: tl.tensor,
    a_row: tl.tensor,
    b_row: tl.tensor,
    pitch: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DESCRIBED: tl.constexpr,
    CHAINED: tl.constexpr,
    SYMMETRIC: tl.constexpr,
) -> tl.tensor:
    """hi·hi + (hi·lo + lo·hi)/2048. Tensor cores truncate, so chains are added outside them.

    A product is multiplied by a power of two before it is added, or else the compiler would have
    the tensor cores make that addition.
    """
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    left, right = tl.zeros((ROWS, COLUMNS), tl.float32), tl.zeros((ROWS, COLUMNS), tl.float32)
    for k in range(0, pitch, CHAIN):
        a_hi, a_lo = _chain(a, a_row, k, pitch, ROWS, DESCRIBED)
        b_hi, b_lo = _chain(b, b_row, k, pitch, COLUMNS, DESCRIBED)
        if not CHAINED:
            total = tl.dot(a_hi, b_hi.T, total)
            left, right = tl.dot(a_lo, b_hi.T, left), tl.dot(a_hi, b_lo.T, right)
        elif SYMMETRIC:  # no register is left for two running sums of the cross terms
            cross = tl.dot(a_lo, b_hi.T) * (1 / 2048) + tl.dot(a_hi, b_lo.T) * (1 / 2048)
            total += tl.dot(a_hi, b_hi.T, cross)
        else:
            total += tl.dot(a_hi, b_hi.T) * 2048.0
            left = tl.dot(a_hi, b_lo.T, tl.dot(a_lo, b_hi.T, left))
    if not CHAINED:
        total += (left + right) * (1 / 2048)
    elif not SYMMETRIC:
        total = (total + left) * (1 / 2048)
    return total


@triton.jit
def _all_hold(
    size: tl.tensor, x: tl.tensor, y: tl.tensor, toll: tl.tensor, room: tl.tensor
) -> tl.tensor:
    """`_holds` for the worst of everything in a tile. It spares ordinary data that test."""
    a_unit, b_unit = tl.load(x + UNIT), tl.load(y + UNIT)
    fits = tl.max(a_unit, 0) * tl.max(b_unit, 0) < room
    fits &= tl.min(a_unit, 0) * tl.min(b_unit, 0) >= _NORMAL
    lost = toll * (tl.max(tl.load(x + TINY), 0) + tl.max(tl.load(y + TINY), 0))
    inexact = tl.max(tl.load(x + GRID), 0) * _INEXACT * tl.max(tl.load(y + GRID), 0)
    fewest = tl.minimum(tl.min(tl.load(x + COUNT), 0), tl.min(tl.load(y + COUNT), 0))
    return fits & (fewest > 1) & (tl.min(size) > lost + inexact)


@triton.jit
def _holds(
    size: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    depth: tl.tensor,
    toll: tl.tensor,
    room: tl.tensor,
    CHAINED: tl.constexpr,
) -> tl.tensor:
    """The entries that keep the promise. `engines.portable.split.holds` explains the test."""
    unit = tl.load(x + UNIT)[:, None] * tl.load(y + UNIT)[None, :]
    a_count, b_count = tl.load(x + COUNT)[:, None], tl.load(y + COUNT)[None, :]
    holds = unit >= _NORMAL
    if CHAINED:
        holds &= size >= toll * (tl.load(x + TINY)[:, None] + tl.load(y + TINY)[None, :])
        a_least, b_least = tl.load(x + LEAST)[:, None], tl.load(y + LEAST)[None, :]
        a_short, b_short = tl.load(x + IS_SHORT)[:, None] > 0, tl.load(y + IS_SHORT)[None, :] > 0
        grid = tl.load(x + GRID)[:, None] * tl.load(y + GRID)[None, :]
        floor = tl.maximum(a_count + b_count - depth, 1.0) * (a_least * b_least)
        may_be_exact = (size <= grid * _INEXACT) & (floor <= _INEXACT)
        may_be_exact |= (a_count == 1) & ((a_least < 8192) | b_short)
        may_be_exact |= (b_count == 1) & ((b_least < 8192) | a_short)
        holds &= (a_short & b_short) | ~may_be_exact
    return (unit < room) & (holds | (a_count == 0) | (b_count == 0))


@triton.jit
def _write(
    product: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    wanted: tl.tensor,
    to: tl.tuple,
    REPAIRS: tl.constexpr,
) -> None:
    c, c_row, c_column, bias, bias_row, bias_column, alpha, beta, has_bias = to
    at = c + i * c_row + j * c_column
    if REPAIRS:
        found = tl.load(at, wanted, 0.0)
        wanted &= found != found
    product *= alpha
    if has_bias:
        product += beta * tl.load(bias + i * bias_row + j * bias_column, wanted, 0.0)
    tl.store(at, product, wanted)


@triton.jit
def _finish(
    product: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    to: tl.tuple,
    TRIANGLE: tl.constexpr,
    REPAIRS: tl.constexpr,
) -> None:
    rows, columns = i.to(tl.int64)[:, None], j.to(tl.int64)[None, :]
    wanted = (i < m)[:, None] & (j < n)[None, :]
    if TRIANGLE:
        _write(product, columns, rows, wanted & (i[:, None] > j[None, :]), to, REPAIRS)
        wanted &= i[:, None] >= j[None, :]
    _write(product, rows, columns, wanted, to, REPAIRS)


@triton.jit(do_not_specialize=["a_height", "b_height", "b_first", "flags", "depth"])
def multiply(
    a: tl.tensor,
    b: tl.tensor,
    notes: tl.tensor,
    redone: tl.tensor,
    c: tl.tensor,
    bias: tl.tensor,
    alpha: tl.tensor,
    beta: tl.tensor,
    a_height: tl.tensor,
    b_height: tl.tensor,
    b_first: tl.tensor,
    pitch: tl.tensor,
    toll: tl.tensor,
    room: tl.tensor,
    flags: tl.tensor,
    depth: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    c_matrix: tl.tensor,
    c_row: tl.tensor,
    c_column: tl.tensor,
    bias_matrix: tl.tensor,
    bias_row: tl.tensor,
    bias_column: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    TRIANGLE: tl.constexpr,
    DESCRIBED: tl.constexpr,
    CHAINED: tl.constexpr,
    SYMMETRY: tl.constexpr,
    TESTS: tl.constexpr,
) -> None:
    """A tile that fails adds its entries to `redone`, and sets its flag, from `notes[flags]` on.

    A height is 0 for an operand that all matrices share. Unless it `TESTS`, it does not unscale.
    """
    matrix, top, left = _place(m, n, ROWS, COLUMNS)
    if TRIANGLE and left >= top + ROWS:
        tl.store(notes + flags + tl.program_id(0), 0.0)
        return
    a_row, b_row = matrix * a_height, b_first + matrix * b_height
    if SYMMETRY == _IF_ALIKE:  # as the first lines are, if B is Aᵀ times a power of two
        a_peak = tl.load(notes + NOTES * a_row.to(tl.int64) + PEAK)
        is_symmetric = a_peak == tl.load(notes + NOTES * b_row.to(tl.int64) + PEAK)
    else:
        is_symmetric: tl.constexpr = SYMMETRY == _ALWAYS  # type: ignore[no-redef]
    a_row, b_row = a_row + top, b_row + left
    if is_symmetric:
        total = _sums(a, b, a_row, b_row, pitch, ROWS, COLUMNS, DESCRIBED, CHAINED, True)
    else:
        total = _sums(a, b, a_row, b_row, pitch, ROWS, COLUMNS, DESCRIBED, CHAINED, False)

    i, j = top + tl.arange(0, ROWS), left + tl.arange(0, COLUMNS)
    if TESTS:
        x = notes + NOTES * (a_row + tl.arange(0, ROWS)).to(tl.int64)
        y = notes + NOTES * (b_row + tl.arange(0, COLUMNS)).to(tl.int64)
        failed = 0
        if not _all_hold(tl.abs(total), x, y, toll, room):
            holds = _holds(tl.abs(total), x, y, depth, toll, room, CHAINED)
            total = tl.where(holds, total, tl.full((), _NAN, tl.int32).to(tl.float32, bitcast=True))
            covered = ((i < m)[:, None] & (j < n)[None, :]).to(tl.int32)
            if TRIANGLE:
                covered *= tl.minimum(tl.maximum(i[:, None] - j[None, :] + 1, 0), 2)
            failed = tl.max((~holds).to(tl.int32))
            tl.atomic_add(redone, (failed * tl.sum(covered)).to(tl.int64))
        tl.store(notes + flags + tl.program_id(0), tl.cast(failed, tl.float32))
        total *= tl.load(x + UNIT)[:, None] * tl.load(y + UNIT)[None, :]
    c, bias = c + matrix.to(tl.int64) * c_matrix, bias + matrix.to(tl.int64) * bias_matrix
    to = c, c_row, c_column, bias, bias_row, bias_column, alpha, beta, beta != 0
    _finish(total, i, j, m, n, to, TRIANGLE, False)


@triton.jit(do_not_specialize=["flags"])
def repair(
    a: tl.tensor,
    b: tl.tensor,
    notes: tl.tensor,
    c: tl.tensor,
    bias: tl.tensor,
    alpha: tl.tensor,
    beta: tl.tensor,
    a_matrix: tl.tensor,
    a_row: tl.tensor,
    a_inner: tl.tensor,
    b_matrix: tl.tensor,
    b_column: tl.tensor,
    b_inner: tl.tensor,
    flags: tl.tensor,
    depth: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    c_matrix: tl.tensor,
    c_row: tl.tensor,
    c_column: tl.tensor,
    bias_matrix: tl.tensor,
    bias_row: tl.tensor,
    bias_column: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    TRIANGLE: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """Multiplies a tile that has failed in float32, with no tensor cores."""
    if tl.load(notes + flags + tl.program_id(0)) == 0:
        return
    matrix, top, left = _place(m, n, ROWS, COLUMNS)
    matrix, i, j = matrix.to(tl.int64), top + tl.arange(0, ROWS), left + tl.arange(0, COLUMNS)
    rows = a + matrix * a_matrix + i.to(tl.int64)[:, None] * a_row
    columns = b + matrix * b_matrix + j.to(tl.int64)[None, :] * b_column
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    for start in range(0, depth, DEPTH):
        k = start + tl.arange(0, DEPTH)
        wide, inside = k.to(tl.int64), k < depth
        x = tl.load(rows + wide[None, :] * a_inner, (i < m)[:, None] & inside[None, :], 0.0)
        y = tl.load(columns + wide[:, None] * b_inner, inside[:, None] & (j < n)[None, :], 0.0)
        total = tl.dot(x, y, total, input_precision="ieee")
    c, bias = c + matrix * c_matrix, bias + matrix * bias_matrix
    to = c, c_row, c_column, bias, bias_row, bias_column, alpha, beta, beta != 0
    _finish(total, i, j, m, n, to, TRIANGLE, True)

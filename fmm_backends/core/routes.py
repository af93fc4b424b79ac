"""Why a product has taken its route. Records hold the texts of these values."""

from enum import StrEnum

LEFT_ALONE = "framework"  # in place of an engine: nothing of ours multiplies


class Reason(StrEnum):
    """What the data or the circumstances have made of a plan."""

    NOT_FINITE = "an operand is non-finite (NaN or Inf)"
    OVERFLOW = "block sums could overflow"
    UNDERFLOW = "block sums could underflow, and subnormal numbers are flushed to zero"
    AT_RISK = "small entries would put the accuracy promise at risk"
    UNTYPICAL = "the error on this data would be well above a BLAS's"
    WHOLE = "whole numbers that a classical product keeps exact would be rounded"
    UNEVEN = "the result may be symmetric, which a fast rule would spoil"
    UNTOLD = "equal rows or columns could not be told from the others"
    ODD_ALPHA = "alpha is zero or not finite"
    ROUNDING = "the rounding mode is not the usual one"
    NO_ROOM = "there is too little memory for the workspace"
    REDONE = "the split kernel's test failed on some entries"
    GRAM = "NumPy has its own routine for a matrix times its transpose"

    LOWERED = "depth lowered to keep the accuracy promise"
    UNPAIRED = "the data needs the plain kernel"
    REPAIRED = "a few rows or columns recomputed classically"
    REGROUPED = "a smaller workspace may have changed the last bits"
    SYMMETRIC = "the result is symmetric, so one triangle is computed"
    MIRRORED = "the result is symmetric, so one triangle is copied from the other"
    NO_WAIT = "a graph capture cannot wait for the checks of a fast rule"
    CAPTURED = "captured in a CUDA graph, whose runs have no record"
    ZEROS = "zero blocks are skipped"
    DIAGONAL = "a dominant diagonal is split off"
    RECURSIVE = "by halves, on our product"
    BY_GRAM = "from its Gram matrix, on our product"
    MISSED = "we have no faster way to make this call"
    AS_MATMUL = "the einsum runs as NumPy's matrix product"

    @property
    def is_for_framework(self) -> bool:
        """Whether our classical product would not do either: it raises no flags, for one."""
        return self.name in ("NOT_FINITE", "OVERFLOW", "ROUNDING", "NO_ROOM", "GRAM")

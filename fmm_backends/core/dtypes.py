"""The element types that the engines multiply, by name, so that no framework is needed."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# Any array of any array API library; the standard has no type that checkers know.
Array = Any
Matrix = NDArray[Any]  # or a stack of them


class DType(NamedTuple):
    """`working` is the real type in which sums and products are formed."""

    name: str
    kind: str  # "float", "complex" or "integer", which includes bool
    itemsize: int
    working: str
    roundoff: float = 0.0

    def allowance(self, k: float) -> float:
        """The classical bound's K, in roundoffs of the working type and for each real part.

        Half precision is held to half a roundoff of its own, as K would promise next to nothing.
        """
        if self.kind == "complex":
            return k / math.sqrt(2)
        is_half = self.itemsize == 2 and k > 1
        return max(k, self.roundoff / DTYPES[self.working].roundoff / 2) if is_half else k


def _integer(name: str) -> DType:
    size = np.dtype(name).itemsize
    return DType(name, "integer", size, "int64" if size == 8 else "int32")


DTYPES = {
    dtype.name: dtype
    for dtype in (
        DType("float64", "float", 8, "float64", 2.0**-53),
        DType("float32", "float", 4, "float32", 2.0**-24),
        DType("float16", "float", 2, "float32", 2.0**-11),
        DType("bfloat16", "float", 2, "float32", 2.0**-8),
        DType("complex128", "complex", 16, "float64", 2.0**-53),
        DType("complex64", "complex", 8, "float32", 2.0**-24),
        *(_integer(f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)),
        _integer("bool"),
    )
}


def name_of(dtype: object) -> str:
    """The name of a dtype of any library, such as "float32". Raises TypeError for a non-dtype."""
    tail = str(dtype).rpartition(".")[2]  # some libraries print their own name first
    if tail in DTYPES or str(dtype) == f"{type(dtype).__module__}.{tail}":
        return tail
    try:
        if dtype is not None:
            return str(np.dtype(dtype).name)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        pass
    raise TypeError(f"dtype must be a dtype or its name, such as 'float32', not {dtype!r}")


# For arrays' own dtypes, as spelling one takes microseconds. Two libraries' must not be compared.
cached_name_of = lru_cache(typed=True)(name_of)

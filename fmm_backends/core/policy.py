"""What the user asks for: an accuracy preset and the choices that override the planner."""

import json
import math
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace
from functools import lru_cache

from fmm_backends.core.arguments import flag, number, require_choice, whole
from fmm_backends.core.kernels import KERNELS, PLAIN, SPLIT
from fmm_backends.core.tree import Tree
from fmm_backends.engines import table

PRESETS = ("accurate", "balanced", "fast", "proved")
MAX_LEAVES = 1_000_000
MAX_LEVELS = int(math.log(MAX_LEAVES, 7))  # a forced depth is Strassen's, with 7^L leaves


@dataclass(frozen=True)
class Scaling:
    """Alternating outside and inside steps of diagonal scaling.

    Give it to `Policy(scaling=...)` to have it applied whatever the data.

    Parameters
    ----------
    first : {"outside", "inside"}, default "outside"
        An outside step evens out the rows of A and columns of B; an inside step, the inner axis.
    steps : int, optional
        Stop after this many steps.
    tau : float, optional
        Stop once the error bound is within this relative distance of its limit. It is 1 if `steps`
        is not given either.
    exact : bool, default False
        Use exact factors. Otherwise they are powers of two, which add no rounding error.

    Raises
    ------
    TypeError, ValueError
        If an argument is of the wrong type, or is not positive.

    Examples
    --------
    >>> import fmm_backends as fmm
    >>> print(fmm.Scaling("inside", steps=2))
    inside-outside
    """

    first: str = "outside"
    _: KW_ONLY
    steps: int | None = None
    tau: float | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        require_choice("first", self.first, ("outside", "inside"))
        object.__setattr__(self, "exact", flag("exact", self.exact))
        if self.steps is not None:
            object.__setattr__(self, "steps", whole("steps", self.steps, 1))
        if self.tau is not None:
            object.__setattr__(self, "tau", number("tau", self.tau))
            if not self.tau > 0:
                raise ValueError(f"tau must be positive, not {self.tau}")
        elif self.steps is None:
            object.__setattr__(self, "tau", 1.0)

    def __str__(self) -> str:
        return next((name for name, s in NAMED_SCALINGS.items() if s == self), repr(self))


NAMED_SCALINGS = {
    "outside": Scaling("outside", steps=1),
    "inside": Scaling("inside", steps=1),
    "outside-inside": Scaling("outside", steps=2),
    "inside-outside": Scaling("inside", steps=2),
    "repeated": Scaling("outside"),
}


@dataclass(frozen=True)
class Policy:
    """How to trade accuracy for speed. It is frozen and hashable.

    Parameters
    ----------
    accuracy : {"accurate", "proved", "balanced", "fast"}, default "accurate"
        The error promise. The first two give each entry the bound of a classical product, and
        unless a tree is forced, a typical error within 4× of a BLAS's.
    levels : int, optional
        Force this many levels of Strassen's rule, at most 7. The data checks still run.
    tree : Tree, optional
        Force this tree, of at most a million leaves, likewise.
    scaling : str or Scaling, default "auto"
        "none", "outside", "inside", "outside-inside", "inside-outside", "repeated" or a `Scaling`
        takes the choice from the preset, and is applied to every product that we run.
    max_growth : float, optional
        The most by which `Plan.error_factor` may exceed the classical K². It lowers a forced depth.
    engine : {"auto", "native", "blas", "triton", "portable"}, default "auto"
        The CPU engine with our kernel or the framework's, the GPU engine, or the array API engine.
        Only "auto" leaves a product to the framework for its size. "blas" gives way to our kernel
        for integers, and where the promise needs it.
    strict : bool, default False
        Raise `FallbackError` where a product, however small, would be left to the framework or fall
        back to a classical one, as a redone tile does. A lowered depth is no fallback, nor is the
        use of structure.
    verify : bool, default False
        Also run the framework's own call, and report the difference and both times.
    max_workspace : int, optional
        The most bytes that a call may use beyond its operands and result, copies included. It only
        lowers the default limit. A call that does not fit is left to the framework.
    kernel : {"auto", "plain", "paired", "split"}, default "auto"
        Which of our kernels multiplies floats, on an engine that has it. "paired" is the native
        engine's. "split" is for float32 and complex64, on the GPU engine or else the portable one.
        Both run at any size, if the data checks allow. With `levels` or `tree` on a CPU, "auto"
        means "plain".
    linalg : bool, default True
        Also take Cholesky and LU factorisations, solves and inverses. With `engine="native"` they
        are taken at any size.

    Raises
    ------
    TypeError, ValueError
        If an argument is of the wrong type or out of range, or `levels` contradicts `tree`. For a
        boolean, 0, 1 and None pass too.

    Examples
    --------
    >>> import fmm_backends as fmm
    >>> fmm.Policy("fast", levels=2, strict=True)
    Policy('fast', levels=2, strict=True)
    """

    accuracy: str = "accurate"
    _: KW_ONLY
    levels: int | None = None
    tree: Tree | None = None
    scaling: str | Scaling = "auto"
    max_growth: float | None = None
    engine: str = "auto"
    strict: bool = False
    verify: bool = False
    max_workspace: int | None = None
    kernel: str = "auto"
    linalg: bool = True

    def __post_init__(self) -> None:
        require_choice("accuracy", self.accuracy, PRESETS)
        require_choice("engine", self.engine, ("auto", *table.ENGINES))
        require_choice("kernel", self.kernel, ("auto", *KERNELS))
        for name in ("strict", "verify", "linalg"):
            object.__setattr__(self, name, flag(name, getattr(self, name)))
        if not isinstance(self.scaling, Scaling):
            names = ("auto", "none", *NAMED_SCALINGS)
            require_choice("scaling", self.scaling, names, " or a Scaling")
        if self.levels is not None:
            object.__setattr__(self, "levels", levels := whole("levels", self.levels))
            if levels > MAX_LEVELS:
                raise ValueError(
                    f"levels={levels} would make over a million leaves; the most is {MAX_LEVELS}"
                )
        if self.max_workspace is not None:
            object.__setattr__(self, "max_workspace", _bytes(self.max_workspace))
        if self.tree is not None:
            self._check_tree(self.tree)
        if self.max_growth is not None:
            object.__setattr__(self, "max_growth", most := number("max_growth", self.max_growth))
            if not most >= 1:
                raise ValueError(f"max_growth must be at least 1, the classical bound, not {most}")

    def _check_tree(self, tree: object) -> None:
        if not isinstance(tree, Tree):
            raise TypeError(
                f"tree must be a Tree, such as Tree.stationary(rule, 2), not {type(tree).__name__}"
            )
        if tree.leaves > MAX_LEAVES:
            raise ValueError(f"tree has over a million leaves ({tree.leaves:,}); use fewer levels")
        if self.levels not in (None, tree.levels):
            raise ValueError(
                f"levels={self.levels} contradicts a tree of {tree.levels} levels; give only one"
            )

    @property
    def forced_engine(self) -> str | None:
        if self.engine != "auto":
            return self.engine
        return table.with_kernel(self.kernel) if KERNELS.get(self.kernel, PLAIN).is_fast else None

    def splits(self, dtype: str) -> bool:
        """Whether it asks for the split kernel, and that serves this dtype."""
        return self.kernel == SPLIT.name and dtype in SPLIT.dtypes

    def forces(self, dtype: str) -> bool:
        """Whether it asks for an engine or a kernel, whatever the size."""
        return self.forced_engine is not None or self.splits(dtype)

    @property
    def has_forced_tree(self) -> bool:
        return self.levels is not None or self.tree is not None

    @property
    def is_forced_fast(self) -> bool:
        """Whether it asks for a tree or a fast kernel, whatever the size."""
        return self.has_forced_tree or KERNELS.get(self.kernel, PLAIN).is_fast

    @property
    def is_entrywise(self) -> bool:
        """Whether each entry is promised the bound that a classical product has."""
        return self.accuracy in ("proved", "accurate")

    @property
    def named_scaling(self) -> Scaling | None:
        """The scaling that is applied whatever the data, if the policy names one."""
        if isinstance(self.scaling, Scaling):
            return self.scaling
        return NAMED_SCALINGS.get(self.scaling)

    @property
    def scaling_roundings(self) -> int:
        """What factors that are no powers of two add to each term: two roundings on each operand,
        one in a reciprocal, and two at write-back."""
        named = self.named_scaling
        return 7 if named and named.exact else 0

    @property
    def is_scaled(self) -> bool:
        """Whether the promise is stated in scaling factors, which are the whole operands'."""
        chosen = self.accuracy == "balanced" and self.scaling == "auto"
        return not self.is_entrywise and (chosen or self.named_scaling is not None)

    def entrywise(self) -> "Policy":
        """This policy, with a preset that keeps the classical bound."""
        return self if self.is_entrywise else replace(self, accuracy="accurate")

    def for_parts(self) -> "Policy":
        """A policy that keeps this promise for a product if each of its parts keeps its own.

        Adding q parts rounds a term q − 1 more times, and k + q − 1 ≤ K for each part's k, so
        every unscaled promise carries over. Parts would each pick their own scaling factors, but
        K·u·|A||B| is within the scaled bound under any factors, as F ≥ K².
        """
        return self.entrywise() if self.is_scaled else self

    def __repr__(self) -> str:
        changed = [f for f in fields(self)[1:] if getattr(self, f.name) != f.default]
        words = [repr(self.accuracy), *(f"{f.name}={getattr(self, f.name)!r}" for f in changed)]
        return f"Policy({', '.join(words)})"


def _bytes(value: object) -> int:
    if isinstance(value, float) and value.is_integer():  # such as 2e9
        value = int(value)
    return whole("max_workspace", value)


def as_policy(policy: Policy | str) -> Policy:
    """`policy` itself, or the policy of the preset that it names."""
    if isinstance(policy, Policy):
        return policy
    require_choice("policy", policy, PRESETS, " or a Policy")
    return _PRESET_POLICIES[policy]


_PRESET_POLICIES = {name: Policy(name) for name in PRESETS}


def planned_scaling(policy: Policy) -> str:
    """What a report says of the scaling when the product has not run yet."""
    is_open = policy.scaling == "auto" and policy.accuracy != "fast"
    return str(policy.named_scaling or ("auto" if is_open else "none"))


@lru_cache(maxsize=256)
def encode(policy: Policy) -> str:
    """The policy as canonical text, for compiled graphs that must carry it by value."""
    document = {field.name: getattr(policy, field.name) for field in fields(policy)}
    if policy.tree is not None:
        document["tree"] = policy.tree.to_json()
    if isinstance(policy.scaling, Scaling):
        document["scaling"] = asdict(policy.scaling)
    return json.dumps(document, separators=(",", ":"))


@lru_cache(maxsize=256)
def decode(text: str) -> Policy:
    """The inverse of `encode`."""
    document = json.loads(text)
    # A stored program may hold any value for a flag.
    document |= {name: bool(document[name]) for name in ("strict", "verify")}
    if document["tree"] is not None:
        document["tree"] = Tree.from_json(document["tree"])
    if isinstance(scaling := document["scaling"], dict):
        scaling["exact"] = bool(scaling["exact"])
        document["scaling"] = Scaling(**scaling)
    return Policy(**document)

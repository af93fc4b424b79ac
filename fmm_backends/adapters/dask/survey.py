"""Runs the guard on operands that lie in chunks on many workers.

The guard decides what to read from what it has read, but a graph is fixed in advance. So the
graph has a fixed number of passes. Before each, one task runs the guard from the start on the
answers so far and notes the questions that are still open; then every chunk answers its share.
The verdict is that of the first run with no open question. Later passes do nothing.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from dask.base import tokenize

from fmm_backends import native, routing
from fmm_backends.core import guard, portable
from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.guard import Verdict
from fmm_backends.core.method import STAGED
from fmm_backends.core.moments import ArrayPlane, Moments, Plane
from fmm_backends.core.plan import Plan
from fmm_backends.core.policy import Policy
from fmm_backends.core.scope import OFF, Scope, entered

UNSETTLED = "the data needs more passes than the graph has"


class Place(NamedTuple):
    """Where a chunk lies in A (side 0) or in B transposed (side 1)."""

    side: int
    lines: slice
    inner: slice


_Shares = Sequence[tuple[Place, Any]]


class _Peak(NamedTuple):
    def share(self, plane: Plane, place: Place) -> Array:
        return plane.peak()

    def pooled(self, shares: _Shares, shape: tuple[int, int], dtype: str) -> Array:
        return np.asarray(np.max([peak for _, peak in shares]), dtype)


class _Lines(NamedTuple):
    lines: tuple[int, ...]

    def _within(self, place: Place) -> list[int]:
        return [i for i, x in enumerate(self.lines) if place.lines.start <= x < place.lines.stop]

    def share(self, plane: Plane, place: Place) -> Array:
        mine = [self.lines[i] - place.lines.start for i in self._within(place)]
        return plane.take(np.array(mine)) if mine else None

    def pooled(self, shares: _Shares, shape: tuple[int, int], dtype: str) -> Array:
        whole = np.zeros((len(self.lines), shape[1]), dtype)
        for place, part in shares:
            whole[self._within(place), place.inner] = part
        return whole


class _Moments(NamedTuple):
    outer: Array
    inner: Array
    clip: bool
    start: int
    stop: int

    def _overlap(self, place: Place) -> tuple[int, int]:
        return max(self.start, place.inner.start), min(self.stop, place.inner.stop)

    def share(self, plane: Plane, place: Place) -> tuple[Moments, Moments] | None:
        start, stop = (x - place.inner.start for x in self._overlap(place))
        if start >= stop:
            return None
        outer = None if self.outer is None else self.outer[place.lines]
        inner = None if self.inner is None else self.inner[place.inner]
        return plane.moments(outer, inner, self.clip, slice(start, stop))

    def pooled(self, shares: _Shares, shape: tuple[int, int], dtype: str) -> tuple[Moments, ...]:
        by_line, by_inner = (np.zeros((4, count)) for count in shape)
        for place, parts in shares:
            wholes = by_line[:, place.lines], by_inner[:, slice(*self._overlap(place))]
            for whole, part in zip(wholes, parts, strict=True):
                whole[0] = np.maximum(whole[0], part.peak)
                whole[1:] += part[1:]
        by_inner = by_inner[:, self.start : self.stop]
        return tuple(Moments(*x.astype(dtype)) for x in (by_line, by_inner))


class _Question(NamedTuple):
    side: int
    part: int  # real or imaginary
    about: _Peak | _Lines | _Moments

    @property
    def token(self) -> str:
        return str(tokenize(self.side, self.part, *self.about))


class Survey(NamedTuple):
    """The state between two passes.

    `shapes` are those of A and of B transposed. The guard sees the inner indices in `order`.
    """

    plan: Plan
    shapes: tuple[tuple[int, int], tuple[int, int]]
    order: Array
    answers: dict[str, Any]
    questions: list[_Question]
    verdict: Verdict | None = None


class _PassIsFullError(Exception):
    """Any further question would rest on a guess."""


class _RecalledPlane:
    """A `Plane` that recalls answers. For one it lacks, it notes the question and guesses.

    Guessing lets the guard go on to ask about the other operand for the same pass.
    """

    def __init__(self, survey: Survey, side: int, part: int) -> None:
        self._survey, self._side, self._part = survey, side, part
        self._dtype = DTYPES[survey.plan.problem.dtype].working
        self._guessed: set[object] = set()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._survey.shapes[self._side]

    def _recall(self, about: _Peak | _Lines | _Moments, topic: object, guess: Any) -> Any:
        question = _Question(self._side, self._part, about)
        if (token := question.token) in self._survey.answers:
            return self._survey.answers[token]
        if topic in self._guessed:
            raise _PassIsFullError
        self._guessed.add(topic)
        self._survey.questions.append(question)
        return guess

    def peak(self) -> Array:
        return self._recall(_Peak(), "peak", np.ones((), self._dtype))

    def moments(
        self, outer: Array | None, inner: Array | None, clip: bool, span: slice
    ) -> tuple[Moments, Moments]:
        start, stop, _ = span.indices(self.shape[1])
        lines, width = self.shape[0], stop - start
        guess = self._of_signs(lines, width), self._of_signs(width, lines)
        order = self._survey.order
        about = _Moments(outer, None if inner is None else _stored(inner, order), clip, start, stop)
        by_line, by_inner = self._recall(about, (start, stop), guess)
        # Spans stay as stored: they need only cut both operands alike.
        is_whole = width == len(order)
        return by_line, Moments(*(x[order] for x in by_inner)) if is_whole else by_inner

    def _of_signs(self, count: int, length: int) -> Moments:
        """The moments of lines of ±1, which need no scaling and so prompt no idle question."""
        return Moments(*(np.full(count, x, self._dtype) for x in (1, 0, length, length)))

    def take(self, lines: Array) -> Array:
        guess = np.zeros((len(lines), self.shape[1]), self._dtype)
        return self._recall(_Lines(tuple(lines.tolist())), "lines", guess)[:, self._survey.order]


def passes(policy: Policy) -> int:
    """How many passes the graph provides. Well-scaled data is read in full only in the first."""
    if named := policy.named_scaling:
        return (named.steps or 8) + 4
    return {"fast": 1, "accurate": 6, "balanced": 6}[policy.accuracy]


def begin(plan: Plan, chunks: Sequence[Sequence[int]], blocks: int) -> Survey:
    """The questions for the first pass, if the levels across chunks cut k into `blocks`."""
    m, k, n = map(sum, chunks)
    order = _leaf_order(chunks[1], blocks, plan.tree.grid[1] // blocks)
    survey = Survey(plan, ((m, k), (n, k)), order, {}, [])
    if DTYPES[plan.problem.dtype].kind == "integer":
        return survey._replace(verdict=Verdict(plan.methods[0], plan.reason))
    return _examined(survey)


def _leaf_order(sizes: Sequence[int], blocks: int, parts: int) -> Array:
    """The inner indices, with those of each of the tree's leaves side by side.

    The guard looks at which entries meet in a leaf, and takes a leaf to be one stretch of k. But
    the levels inside chunks cut every chunk into `parts`, not every block.
    """
    leaves = [
        i * blocks // len(sizes) * parts + np.arange(size) // -(-size // parts)
        for i, size in enumerate(sizes)
    ]
    return np.argsort(np.concatenate(leaves), kind="stable")


def _stored(inner: Array, order: Array) -> Array:
    """Inner factors in the operands' own order."""
    return inner[np.argsort(order)]


def answer(place: Place, survey: Survey, chunk: Array) -> list[Any]:
    """One chunk's share of the answer to each open question, or None where it has none."""
    if not survey.questions:
        return []
    x = np.require(chunk, requirements="A")
    x = x.mT if place.side else x
    planes: Sequence[Plane]
    if survey.plan.engine in STAGED and native.extension:
        planes = native.operands(x, x.mT, 1)[0]
    else:
        planes = [ArrayPlane(part) for part in portable.working_planes(survey.plan, x)]
    with np.errstate(all="ignore"):
        return [
            about.share(planes[part], place) if side == place.side else None
            for side, part, about in survey.questions
        ]


def advance(places: Sequence[Place], survey: Survey, *replies: list[Any]) -> Survey:
    """The state after a pass, given every chunk's reply."""
    if survey.verdict:
        return survey
    answers, dtype = dict(survey.answers), DTYPES[survey.plan.problem.dtype].working
    for question, column in zip(survey.questions, zip(*replies, strict=True), strict=True):
        shares = [pair for pair in zip(places, column, strict=True) if pair[1] is not None]
        with np.errstate(all="ignore"):
            pooled = question.about.pooled(shares, survey.shapes[question.side], dtype)
        answers[question.token] = pooled
    return _examined(survey._replace(answers=answers, questions=[]))


def conclude(survey: Survey) -> Verdict:
    """The verdict on the whole product. Without a method, each chunk is left to its own checks."""
    verdict = survey.verdict or Verdict(None, UNSETTLED)
    if verdict.rows or verdict.columns:  # single lines are recomputed only inside chunks
        verdict = Verdict(None, guard.AT_RISK)
    if verdict.method is None:
        routing.decline(survey.plan.problem, Scope(survey.plan.policy), verdict.reason)  # if strict
    elif factors := verdict.factors:
        inner = _stored(factors.inner, survey.order)
        verdict = verdict._replace(factors=factors._replace(inner=inner))
    return verdict


def _examined(survey: Survey) -> Survey:
    parts = range(2 if DTYPES[survey.plan.problem.dtype].kind == "complex" else 1)
    a, b = ([_RecalledPlane(survey, side, part) for part in parts] for side in (0, 1))
    with entered(OFF), np.errstate(all="ignore"), suppress(_PassIsFullError):
        verdict = guard.examine(survey.plan, a, b)
        if not survey.questions:
            return survey._replace(answers={}, verdict=verdict)
    return survey

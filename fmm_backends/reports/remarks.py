"""What a printed report says around its table. It gives no share that it cannot know."""

from typing import NamedTuple

from fmm_backends.machine import profile
from fmm_backends.reports.record import OTHER_SHAPES, PRODUCT, Record
from fmm_backends.reports.summary import Summary, summary

UNCOUNTED = "Products may have run that this report cannot count"  # begins a note that says which
QUEUED = (
    "Products on a device run beside the host, so their share of the time is unknown. The time of "
    "one that is left alone, or is on the portable engine, is only that of queueing it."
)

_UNTIMED = (
    "Some calls ran inside XLA, or in a Dask or CUDA graph, so their share of the time is unknown."
)
_OTHER_THREADS = (
    "A scope covers only its own thread. For thread pools, joblib (n_jobs) and child processes, "
    "use enable(workers=True), or start the script with `fmm run`."
)
_NEVER_SEEN = (
    "We cannot see elementwise work, SciPy's BLAS and LAPACK wrappers, convolutions, "
    "fused attention or other compiled code."
)
_MOST_MISSED, _LEAST_MISSED = 5, 0.01  # those that are named: how many, and their share of the time
_WORTH_TUNING = 2 * 768**3  # flops in a call


class Snapshot(NamedTuple):
    """What a report holds at one moment. `sees_all` threads and processes that may have worked."""

    records: list[Record]
    notes: list[str]
    sees_all: bool
    scope_seconds: float | None = None


def remarks(report: Snapshot) -> tuple[list[str], list[str]]:
    """Those above the table, and those below it."""
    calls = [x for x in report.records if not x.is_missed]
    unknown = [x for x in report.notes if x.startswith((UNCOUNTED, QUEUED))]
    if any(x.seconds is None for x in calls):
        unknown.append(_UNTIMED)
    above, below = [*unknown], [_missed(report)]
    whole, seen = report.scope_seconds or 0.0, _seconds(calls)
    missed = _seconds(report.records) - seen
    if missed > max(seen, whole / 2):
        above, below = above + below, []
    # Under `verify`, our own waits and comparisons would count as elsewhere.
    is_elsewhere = seen + missed < whole / 2 and not any(x.stock_seconds for x in calls)
    if unknown:
        below.insert(0, _time(0.0, whole))
    elif calls and is_elsewhere:
        above += [f"Most of the time went elsewhere. {_time(seen, whole)}", _NEVER_SEEN]
    elif calls or (missed and not is_elsewhere):
        below.insert(0, _time(seen, whole))
    else:
        above.append(f"No products were seen. {_time(seen, whole)}".strip())
        above += [_NEVER_SEEN] if report.sees_all else [_OTHER_THREADS, _NEVER_SEEN]
    below += [*_gains(calls), *(x for x in report.notes if x not in unknown)]
    return [*filter(None, above)], [*dict.fromkeys(filter(None, below))]


def _seconds(records: list[Record]) -> float:
    """Under `verify`, a call has run twice."""
    return sum((x.seconds or 0.0) + (x.stock_seconds or 0.0) for x in records)


def _time(seen: float, whole: float) -> str:
    if not seen:
        return f"The scope took {duration(whole)}." if whole else ""
    if not whole:
        return f"Products and solves took {duration(seen)}."
    if seen > whole:
        return (
            f"Products and solves took {duration(seen)} over all threads, "
            f"in a scope of {duration(whole)}."
        )
    percent = f"{seen / whole:.0%}" if seen >= whole / 100 else "under 1%"
    return (
        f"Products and solves took {percent} of the scope's time: "
        f"{duration(seen)} of {duration(whole)}."
    )


def _missed(report: Snapshot) -> str:
    """The dearest of the heavy calls that we do not take."""
    whole, texts = report.scope_seconds or 0.0, []
    missed = [(x.seconds or 0.0, label(x)) for x in report.records if x.is_missed]
    for seconds, name in sorted(missed, reverse=True)[:_MOST_MISSED]:
        if seconds > whole:
            texts.append(f"{name}: {duration(seconds)}")
        elif seconds > _LEAST_MISSED * whole:
            texts.append(f"{name}: {seconds / whole:.0%}")
    return f"Calls that we do not speed up, by their time: {', '.join(texts)}." if texts else ""


def _gains(calls: list[Record]) -> list[str]:
    if not calls:
        return []
    total, solves = summary(calls), [x for x in calls if x.operation != PRODUCT]
    lines = [_taken(total, solves), _saved(total, solves), *(x.advice for x in calls)]
    if any(x.flops >= _WORTH_TUNING * x.calls and not x.advice for x in calls):
        lines.append(profile.advice())
    return lines


def _taken(total: Summary, solves: list[Record]) -> str:
    shares = []
    if total.calls:
        whose = " of products" if solves or total.share_fast else ""
        fast = f", {total.share_fast:.0%} with a fast method" if total.share_fast else ""
        shares.append(f"{total.share_taken:.0%} of the flops{whose}{fast}")
    if solves:
        taken = sum(x.flops for x in solves if x.is_taken)
        shares.append(f"{taken / (sum(x.flops for x in solves) or 1):.0%} of the flops of solves")
    return f"fmm_backends took {', and '.join(shares)}."


def _saved(total: Summary, solves: list[Record]) -> str:
    """There is no prediction for solves, so they count only where they were measured."""
    saved, where, how = total.saved_seconds, " in products" if solves else "", total.saving
    if any(x.stock_seconds for x in solves):
        saved, where = saved + sum(x.saved_seconds for x in solves), ""
        how = how if total.share_taken else "measured"
    verb = "saved" if saved > 0 else "lost"
    return f"Time {verb}{where}: {duration(abs(saved))} ({how})." if saved else ""


def label(record: Record) -> str:
    if record.shape == OTHER_SHAPES and record.flops:
        return "other shapes"
    shape = "×".join(map(str, record.shape))
    shape = shape if record.operation == PRODUCT else f"{record.operation} {shape}"
    return shape if record.batch == 1 else f"{record.batch} of {shape}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds < 0.1:
        return f"{1e3 * seconds:.2g} ms" if seconds < 0.01 else f"{1e3 * seconds:.0f} ms"
    return f"{seconds:.2f} s"

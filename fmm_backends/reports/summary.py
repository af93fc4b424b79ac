"""What a report's records add up to."""

from typing import NamedTuple

from fmm_backends.reports.record import PRODUCT, Record


class Summary(NamedTuple):
    calls: int
    flops: int
    share_taken: float
    share_fast: float
    seconds: float
    saved_seconds: float
    saving: str


def summary(records: list[Record]) -> Summary:
    """Of the products among them."""
    records = [record for record in records if record.operation == PRODUCT]
    flops = sum(record.flops for record in records)
    ours = [record for record in records if record.is_taken]
    fast = [record for record in ours if record.is_fast]
    verified = [record.stock_seconds is not None for record in ours]
    saving = "measured" if all(verified) else "partly predicted"
    return Summary(
        calls=sum(record.calls for record in records),
        flops=flops,
        share_taken=sum(record.flops for record in ours) / (flops or 1),
        share_fast=sum(record.flops for record in fast) / (flops or 1),
        seconds=sum(record.seconds or 0.0 for record in records),
        saved_seconds=sum(record.saved_seconds for record in records),
        saving=saving if any(verified) else "predicted",
    )

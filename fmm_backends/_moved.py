"""Pickles name a class by its module, so these modules also answer to their released names."""

import importlib
import sys
from enum import StrEnum

from fmm_backends.core import routes

_NOW = {
    "core.cost": "core.planner.problem",
    "core.method": "core.planner.method",
    "core.plan": "core.planner.plan",
    "core.planner.cost": "core.planner.problem",
    "core.report": "reports.report",
    "runtime.decision": "engines.outcome",
    "runtime.record": "reports.record",
    "runtime.report": "reports.report",
    "runtime.routing": "engines.outcome",
}

for _then, _now in _NOW.items():
    sys.modules[f"fmm_backends.{_then}"] = importlib.import_module(f"fmm_backends.{_now}")

# A stored plan may hold its engine as a member of this.
vars(routes)["Engine"] = StrEnum("Engine", "NATIVE BLAS PORTABLE FRAMEWORK")

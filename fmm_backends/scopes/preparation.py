"""Does beforehand what the first products would otherwise do on their way.

An import in the middle of a product fails under a cap on memory or at exit, and leaves a lock held
in a child that another thread forks meanwhile.
"""

import inspect
import sys
from contextlib import nullcontext
from functools import cache, cached_property

# NumPy and `array_namespace` load these when they are first used.
import array_api_compat.numpy  # noqa: F401
import numpy.ma
import numpy.random

from fmm_backends.core.planner.problem import HOST
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.engines import table
from fmm_backends.machine import profile, threads


@cache
def prepare() -> None:
    """Reads the rules and the profile, finds NumPy's BLAS, and imports the host's backends."""
    rules()
    profile.machine()
    threads.thread_limit()
    for engine in table.serving(HOST.kind):
        table.backend(engine)
    for dtype in ("float16", "float32", "float64"):  # it warns if subnormals are first flushed
        numpy.finfo(dtype)


def unlock_cached_properties() -> None:
    """Makes the package's cached properties what they are from Python 3.12 on.

    Until then one lock serves a property of all instances, and is held while it is computed. The
    data checks of two threads would take turns, and a forked child would wait for ever.
    """
    if sys.version_info >= (3, 12):
        return
    modules = [x for name, x in sys.modules.copy().items() if name.startswith("fmm_backends.")]
    for module in modules:
        for kind in filter(inspect.isclass, list(vars(module).values())):
            for member in vars(kind).values() if kind.__module__ == module.__name__ else ():
                if isinstance(member, cached_property):
                    vars(member)["lock"] = nullcontext()

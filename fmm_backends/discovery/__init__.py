"""Where rules come from: a search for stable ones, and readers of published ones."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fmm_backends.discovery.searching import SearchResult, search

__all__ = ["SearchResult", "search"]


def __getattr__(name: str) -> Any:
    """Imports the search on first use, so that reading a file does not pay for it."""
    if name in __all__:
        from fmm_backends.discovery import searching

        return getattr(searching, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Tools for developers, which are no part of the package. Each runs as `python -m tools.NAME`."""

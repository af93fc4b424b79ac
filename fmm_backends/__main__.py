"""`python -m fmm_backends`."""

from fmm_backends.cli import main

raise SystemExit(main())

"""`python -m jaxsurv` is the `jaxsurv` command."""

import sys

from jaxsurv.cli import run

sys.exit(run())

"""`python -m jaxmc` is the `jaxmc` command."""

import sys

from jaxmc.cli import main

sys.exit(main())

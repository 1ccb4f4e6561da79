"""`python -m calver` is the `calver` command."""

import sys

from calver.cli import main

sys.exit(main())

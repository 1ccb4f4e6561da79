import sys

from calver.cli import main

sys.exit(main())

"""`python -m fishpower` is the `fishpower` command."""

import sys

from fishpower.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m lexis` is the `lexis` command."""

import sys

from lexis.cli import main

if __name__ == "__main__":
    sys.exit(main())

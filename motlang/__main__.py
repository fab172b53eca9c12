"""`python -m motlang`."""

import sys

from motlang.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m jfda`."""

import sys

from jfda.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m notemill` is the `notemill` command."""

import sys

from notemill.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

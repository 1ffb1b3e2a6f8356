"""`python -m src.train` is the `jumpcontrol` command."""

import sys

from jumpcontrol.cli import main

if __name__ == "__main__":
    sys.exit(main())

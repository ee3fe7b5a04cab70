"""`python -m dlio_py` is the `dlio` command."""

import sys

from dlio_py.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

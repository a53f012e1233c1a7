"""Running `python -m rsmatmul` is the same as running the `rsmatmul` command."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())

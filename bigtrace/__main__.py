"""Lets `python -m bigtrace` stand for the `bigtrace` command."""

import sys

from bigtrace.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

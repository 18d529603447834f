"""`neurosee train`, for a checkout."""

import sys

from neurosee.api.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))

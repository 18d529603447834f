import sys

from neurosee.api.cli import main

if __name__ == "__main__":
    sys.exit(main())

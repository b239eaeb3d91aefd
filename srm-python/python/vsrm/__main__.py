"""The `vsrm` command."""

import signal
import sys

from vsrm import _vsrm


def main() -> int:
    # Python's own handler would only take note of Ctrl-C until the command has ended.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _vsrm.main(["vsrm", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())

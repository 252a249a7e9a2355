"""`python -m benchmarks.stress` is the suite's command, for the stress seeds alone."""

import sys

from benchmarks.suite.command import main

_QUICK = "--runs=80"

if __name__ == "__main__":
    given = [_QUICK if word == "--quick" else word for word in sys.argv[1:]]
    raise SystemExit(main(["--groups=stress", *given]))

"""`python -m jaxcopula` is the `jaxcopula` command."""

import sys

from jaxcopula.studies._cli import main

if __name__ == "__main__":
    sys.exit(main())

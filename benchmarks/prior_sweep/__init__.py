"""Does every continuous distribution, as a prior alone, integrate to 1 through our adapters?

    python -m benchmarks.prior_sweep [numpyro] [pymc] [tfp] [--only TEXT]

Each library's module has `installed()`, the names that it finds; `CASES`, keyed by such a name and
perhaps a variant after a colon; `NOT_BUILT`, with reasons; `DISCRETE`, for those that the library
does not mark as such; and `posterior(case)`, with the prior as the site "x".
"""

import importlib
from types import ModuleType

LIBRARIES = ("numpyro", "pymc", "tfp")


def load(library: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{library}_cases")


def unknown(cases: ModuleType) -> set[str]:
    """Installed distributions that nobody has looked at."""
    built = {label.partition(":")[0] for label in cases.CASES}
    return cases.installed() - built - set(cases.NOT_BUILT) - cases.DISCRETE

"""Centred hierarchies, with no draws and from NumPyro's default NUTS.

Even seeds simulate data from the model's prior, and odd seeds data with no spread between groups.
"""

import functools

import jax

import jaxcopula as jc
from benchmarks.case import Case, Series
from benchmarks.draws import nuts
from benchmarks.hierarchies.models import HIERARCHIES, Hierarchy
from benchmarks.store import Store

STORE = Store("hierarchies")
_NEED_DRAWS = ("meta-analysis, 300", "binomial, 1,000")  # they have over 256 parameters
_SHORT = {"meta-analysis, 8": [1], "binomial, 30": [0], "horseshoe, 10": [0]}


@functools.cache
def hierarchy(name: str) -> Hierarchy:
    return HIERARCHIES[name]()


def case(name: str, kind: str, seed: int) -> Case:
    chosen, draws = hierarchy(name), None
    y = chosen.simulate(seed, spread=seed % 2 == 0)
    truth, second = STORE.get(name, f"{seed}.truth", lambda: chosen.truths(y))
    if kind == "NUTS":
        draws = STORE.arrays(name, str(seed), lambda: nuts(chosen.model)(jax.random.key(seed), y))
    build = functools.partial(jc.from_numpyro, chosen.model, draws, (y,))
    return Case(name, kind, True, build, truth, second_truth=second)


CATALOGUE = [
    Series(name, kind, functools.partial(case, name, kind), 4, _SHORT.get(name, ()))
    for name in HIERARCHIES
    for kind in (["NUTS"] if name in _NEED_DRAWS else ["none", "NUTS"])
]

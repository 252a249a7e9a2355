"""Each seed draws a family, a size and a fault."""

import numpy as np

from benchmarks.case import Case, Series
from benchmarks.stress import draws, shapes

_OTHERS = (shapes.centred_funnel, shapes.many_aliases, shapes.partial_symmetry, draws.without_draws)


def case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    if seed % 5 == 4:
        return _OTHERS[seed // 5 % len(_OTHERS)](rng)
    return draws.with_draws(rng, is_healthy=seed % 2 == 0)


CATALOGUE = [Series("stress", "any", case, 1000, range(40))]

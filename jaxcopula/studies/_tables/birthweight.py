"""The paper's Tables 5 and 6: three regressions with two links, on 189 births and on 50."""

from functools import partial
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcopula as jc
from jaxcopula.studies import birthweight
from jaxcopula.studies._tables.methods import NUM_DRAWS, paper_methods
from jaxcopula.studies._tables.study import Cell, Method, Study
from jaxcopula.studies.birthweight import Model, _mode_and_factor, _walk

_TITLES = {
    "birthweight": "Table 5: low birthweight, all 189 births",
    "birthweight_n50": "Table 6: low birthweight, 50 births (not the paper's 50)",
}


def _without_draws(key: Array, model: Model, mode: Array, factor: Array) -> jc.Posterior:
    return jc.from_logdensity(birthweight.log_density, jnp.zeros_like(mode), args=(model,))


def _with_draws(
    key: Array, model: Model, mode: Array, factor: Array, count: int = NUM_DRAWS
) -> jc.Posterior:
    draws = _walk(key, model, mode, factor, count)
    return jc.from_draws(birthweight.log_density, draws, args=(model,))


def cell(table: str, link: str, name: str) -> Cell:
    # The paper does not say which 50 births it used. RandomState's stream never changes.
    subset = np.random.RandomState(0).permutation(189)[:50]
    model = birthweight.model(name, link, births=subset if table == "birthweight_n50" else None)
    return Cell(table, link, name, (model, *_mode_and_factor(model)))


STUDY = Study(
    titles=_TITLES,
    setting_name="link",
    cells=lambda: [
        cell(*labels) for labels in product(_TITLES, birthweight.LINKS, birthweight.TERMS)
    ],
    methods=[
        *paper_methods(_without_draws, _with_draws),
        Method(
            "GS",
            "gold standard: one Laplace bridge with 100,000 draws and as many proposals",
            partial(_with_draws, count=100_000),
            jc.laplace_bridge,
            replicated=False,
        ),
    ],
    notes=(
        "Each replicate is a new chain of 10,000 random-walk Metropolis draws.",
        "The paper's 50 births are unknown, so judge Table 6 by our GS and evidence rows.",
        "Erratum: M2 is the model behind the printed figures, without the text's age^2 and lwt^2.",
    ),
)

"""The paper's section 7 on simulated data, with the hybrid that it proposes and a reference."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

import jaxcopula as jc
from jaxcopula._estimators.chib.blocks import factors_of, sweep_of
from jaxcopula._estimators.chib.estimator import finish
from jaxcopula._estimators.chib.runs import MainRun, main_run, parameter_draws
from jaxcopula._estimators.chib.sampler import Sampler, build_sampler
from jaxcopula.studies import probit
from jaxcopula.studies._tables.study import Cell, Method, Study

_NUM_WARMUP, _NUM_DRAWS = 500, 5000
# The reference evaluates the quadrature at every draw, so it takes few, nearly independent ones.
_THINNING, _NUM_PROPOSALS = 10, 2048


class _Sampled(NamedTuple):
    """The main run, which all methods share."""

    model: probit.Model
    density: Callable[..., Array]
    sampler: Sampler
    main: MainRun


def _sample(key: Array, model: probit.Model) -> _Sampled:
    sweep, position = sweep_of(probit.blocks(model)), probit.start(model)
    density, bounds = probit.log_density(model), probit.bounds(model)
    sampler, state = build_sampler(key, density, sweep, position, (model,), bounds)
    main = main_run(key, sampler, state, 1, _NUM_WARMUP, _NUM_DRAWS)
    return _Sampled(model, density, sampler, main)


def _posterior(sampled: _Sampled, thinning: int = 1, bounds: object = None) -> jc.Posterior:
    draws = parameter_draws(sampled.sampler, sampled.main)
    draws = jax.tree.map(lambda leaf: leaf[:, ::thinning], draws)
    return jc.from_draws(sampled.density, draws, 2, (sampled.model,), bounds)


def _normal(key: Array, sampled: _Sampled) -> jc.Evidence:
    return jc.laplace_metropolis(key, _posterior(sampled))


def _copula(key: Array, sampled: _Sampled) -> jc.Evidence:
    return jc.gaussian_copula(key, _posterior(sampled))


def _chib_jeliazkov(key: Array, sampled: _Sampled, hybrid: bool = False) -> jc.Evidence:
    model, density, sampler, main = sampled
    factors = factors_of(probit.blocks(model, hybrid=hybrid))
    return finish(key, density, sampler, main, factors, probit.bounds(model), _NUM_WARMUP)


def _reference(key: Array, sampled: _Sampled) -> jc.Evidence:
    posterior = _posterior(sampled, _THINNING, probit.bounds(sampled.model))
    return jc.evidence(key, posterior, num_proposals=_NUM_PROPOSALS)


def _cells() -> list[Cell]:
    return [
        Cell("probit", "simulated", name, (probit.simulate(heteroscedastic=varying),))
        for name, varying in (("heteroscedastic", True), ("homoscedastic", False))
    ]


STUDY = Study(
    titles={"probit": "Section 7: random-effects probit, on simulated data (79 clusters of 32)"},
    setting_name="data",
    cells=_cells,
    methods=[
        Method("L", "a normal fitted to the parameters' draws", _sample, _normal),
        Method("CL", "a Gaussian copula fitted to the parameters' draws", _sample, _copula),
        Method("CJ", "Chib and Jeliazkov's reduced runs", _sample, _chib_jeliazkov),
        Method(
            "CJ+CL",
            "a copula for delta and beta, and a reduced run for the variances",
            _sample,
            partial(_chib_jeliazkov, hybrid=True),
        ),
        Method(
            "reference",
            "jc.evidence, with the effects integrated out by quadrature",
            _sample,
            _reference,
            replicated=False,
        ),
    ],
    notes=(
        "The data are simulated to the paper's design: its survey is not public, so its printed "
        "figures do not apply.",
        f"Each replicate is a new chain on the same data, with {_NUM_DRAWS:,} draws a run.",
        "The seconds are each method's warm cost a replicate, the main run included.",
    ),
    timed=True,
)

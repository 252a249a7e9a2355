"""Latent models with draws from NUTS, and curved posteriors with exact draws."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy, unconstrain_fn

import jaxcopula as jc
from benchmarks import in_r, problems
from benchmarks.case import Case, Outcome, Series
from benchmarks.draws import LENGTH, NUM_CHAINS
from benchmarks.hard import clusters, curved, fields
from benchmarks.hard.truth import integrate
from benchmarks.store import Store

STORE = Store("hard")
LATENT: dict[str, Callable[[], clusters.Model]] = {
    "logistic, 200 groups": lambda: clusters.logistic(200),
    "logistic, 1,000 groups": lambda: clusters.logistic(1000),
    "logistic, 10,000 groups": lambda: clusters.logistic(10_000),
    "logistic, in PyMC": lambda: clusters.logistic(1000, in_pymc=True),
    "slopes, centred": lambda: clusters.slopes(centred=True),
    "slopes, not centred": lambda: clusters.slopes(centred=False),
    "Rasch": clusters.rasch,
    "AR(1) counts, centred": lambda: fields.autoregression("counts", centred=True),
    "AR(1) counts, not centred": lambda: fields.autoregression("counts", centred=False),
    "volatility, not centred": lambda: fields.autoregression("returns", centred=False),
    "local linear trend": fields.trend,
    "40 x 40 field": fields.field,
    "crossed effects": fields.crossed,
}
CURVED: dict[str, Callable[[], problems.Problem]] = {
    "Rosenbrock, 10": lambda: curved.rosenbrock(1),
    "Rosenbrock, 30": lambda: curved.rosenbrock(3),
    "funnel": lambda: problems.funnel(100),
    "double well": curved.double_well,
    "Rastrigin": curved.rastrigin,
    "rotated bananas": lambda: curved.pairs(16, (1.0, 0.7), 0.07),
    "rotated waves": lambda: curved.pairs(8, (0.0, 1.0), 0.1, "sine"),
    "two Cauchys": curved.two_cauchys,
    "ring": curved.ring,
}
# Above 2,000 parameters, or slow to anneal or to sample.
_COSTLY = (
    "logistic, 10,000 groups",
    "slopes, centred",
    "slopes, not centred",
    "local linear trend",
    "ring",
    "logistic, in PyMC",
)
_SHORT = (
    *("logistic, 200 groups", "AR(1) counts, centred"),
    *("Rosenbrock, 10", "funnel", "double well", "rotated waves"),
)


@functools.cache
def problem(name: str) -> Any:
    return (LATENT | CURVED)[name]()


def curved_case(name: str, seed: int) -> Case:
    chosen = problem(name)
    draws = chosen.sample(np.random.default_rng(seed), NUM_CHAINS * LENGTH)
    draws = draws.reshape(NUM_CHAINS, LENGTH, -1)

    def warp3(_: int) -> Outcome:
        return in_r.bridge(chosen, draws, float(chosen.log_density(draws[0, 0])), "warp3", seed)

    build = functools.partial(jc.from_draws, chosen.log_density, draws, batch_ndims=2)
    return Case(name, "exact", True, build, chosen.truth, peers={"R warp3": warp3})


def latent_case(name: str, seed: int) -> Case:
    chosen = problem(name)
    truth, second = STORE.get(name, "truth", lambda: integrate(chosen.log_marginal, chosen.start))
    samples = STORE.arrays(name, str(seed), lambda: _sample(name, seed))
    if _is_pymc(chosen.model):
        build, peers = functools.partial(jc.from_pymc, chosen.model, samples), {}
    else:
        # Some priors are a flat site and a normalised factor, as NumPyro's users write a field.
        build = functools.partial(jc.from_numpyro, chosen.model, samples, allow_improper=True)
        peers = {"R warp3": lambda _: _warp3(chosen, samples, seed)}
    return Case(name, "NUTS", True, build, truth, second_truth=second, peers=peers)


def _warp3(chosen: clusters.Model, samples: dict[str, np.ndarray], seed: int) -> Outcome:
    free = jax.vmap(jax.vmap(lambda draw: unconstrain_fn(chosen.model, (), {}, draw)))(samples)
    first = -potential_energy(chosen.model, (), {}, jax.tree.map(lambda x: x[0, 0], free))
    draws = jax.vmap(jax.vmap(lambda draw: ravel_pytree(draw)[0]))(free)
    return in_r.bridge(chosen, np.asarray(draws), float(first), "warp3", seed)


def _is_pymc(model: Any) -> bool:
    return hasattr(model, "free_RVs")


@functools.cache
def _runs(name: str) -> Iterator[tuple[int, Any]]:
    model = problem(name).model
    return enumerate(_pymc_runs(model) if _is_pymc(model) else _numpyro_runs(model))


def _sample(name: str, seed: int) -> Any:
    """Carry on the problem's chains as far as this seed, and keep each set of draws on the way."""
    started = time.process_time()
    for index, samples in _runs(name):
        if index == 0:
            print(f"{name}: NUTS took {time.process_time() - started:.0f} s.", flush=True)
        if index == seed:
            return samples
        STORE.arrays(name, str(index), lambda kept=samples: kept)


def _pymc_runs(model: Any) -> Iterator[Any]:
    import pymc as pm

    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    for seed in itertools.count():
        fit = pm.sample(LENGTH, chains=NUM_CHAINS, random_seed=seed, model=model, **options)
        yield {site.name: fit["posterior"][site.name].to_numpy() for site in model.free_RVs}


def _numpyro_runs(model: Any) -> Iterator[Any]:
    """A whole run as a user makes it, and then further stretches of the same adapted chains."""
    sizes = {"num_warmup": LENGTH, "num_samples": LENGTH, "num_chains": NUM_CHAINS}
    mcmc = MCMC(NUTS(model), **sizes, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0))
    yield jax.device_get(mcmc.get_samples(group_by_chain=True))

    kernel = NUTS(model)
    kernel.init(jax.random.key(0), 0, None, (), {})

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)

    stretch = jax.jit(functools.partial(jax.lax.map, lambda x: jax.lax.scan(step, x, None, LENGTH)))
    states = mcmc.last_state
    while True:
        states, samples = stretch(states)
        yield jax.device_get(samples)


CATALOGUE = [
    Series(name, kind, functools.partial(case, name), 4 if name in _COSTLY else 8, short)
    for names, kind, case in [(LATENT, "NUTS", latent_case), (CURVED, "exact", curved_case)]
    for name in names
    for short in [[0] if name in _SHORT else []]
]

"""Other tools that start from the prior. Each takes a size, and reports what it spent."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to
from scipy import special

from benchmarks.case import GRADIENT_COST, Outcome
from benchmarks.modes.problem import Problem

_NUM_MOVES, _NUM_LEAPFROGS = 4, 6


class Run(NamedTuple):
    estimate: float
    evaluations: int


class _Flat(NamedTuple):
    """A problem in unconstrained coordinates."""

    log_prior: Callable[[Array], Array]
    log_likelihood: Callable[[Array], Array]
    sample: Callable[[Array, int], Array]


@functools.cache
def _flat(problem: Problem) -> _Flat:
    maps = {name: biject_to(prior.support) for name, prior in problem.priors.items()}

    def draw(key: Array) -> dict[str, Array]:
        keys = dict(zip(maps, jax.random.split(key, len(maps)), strict=True))
        return {x: maps[x].inv(prior.sample(keys[x])) for x, prior in problem.priors.items()}

    unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, jax.random.key(0))))[1]

    def log_prior(flat: Array) -> Array:
        total = 0.0
        for name, free in unravel(flat).items():
            value = maps[name](free)
            total += jnp.sum(problem.priors[name].log_prob(value))
            total += jnp.sum(maps[name].log_abs_det_jacobian(free, value))
        return total

    def log_likelihood(flat: Array) -> Array:
        return problem.log_likelihood(**{x: maps[x](free) for x, free in unravel(flat).items()})

    def sample(key: Array, count: int) -> Array:
        return jax.vmap(lambda key: ravel_pytree(draw(key))[0])(jax.random.split(key, count))

    return _Flat(log_prior, log_likelihood, jax.jit(sample, static_argnums=1))


@functools.cache
def _smc_step(problem: Problem) -> Callable[..., Any]:
    flat = _flat(problem)

    @jax.jit
    def step(key: Array, state: Any, step_size: Array) -> Any:
        settings = {
            "step_size": step_size,
            "inverse_mass_matrix": jnp.var(state.particles, axis=0),
            "num_integration_steps": _NUM_LEAPFROGS,
        }
        sampler = blackjax.adaptive_tempered_smc(
            flat.log_prior,
            flat.log_likelihood,
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(settings),
            blackjax.smc.resampling.systematic,
            target_ess=0.8,
            num_mcmc_steps=_NUM_MOVES,
        )
        state, info = sampler.step(key, state)
        rate = jnp.mean(info.update_info.acceptance_rate)
        return state, step_size * jnp.exp(2 * (rate - 0.7)), info.log_likelihood_increment

    return step


def tempered_smc(seed: int, problem: Problem, size: int) -> Run:
    """BlackJAX's, with HMC moves whose scales follow the particles and whose step adapts."""
    keys = iter(jax.random.split(jax.random.key(seed), 1000))
    state = blackjax.smc.tempered.init(_flat(problem).sample(next(keys), size))
    step_size, total, levels = jnp.float64(0.2), 0.0, 0
    while state.tempering_param < 1:
        state, step_size, increment = _smc_step(problem)(next(keys), state, step_size)
        total, levels = total + float(increment), levels + 1
    return Run(total, levels * size * _NUM_MOVES * _NUM_LEAPFROGS * GRADIENT_COST)


@functools.cache
def _nested(problem: Problem, size: int, dimension: int) -> tuple[Any, Any]:
    flat = _flat(problem)
    sampler = blackjax.nss(flat.log_prior, flat.log_likelihood, max(5, 2 * dimension), size // 10)
    return jax.jit(sampler.init), jax.jit(sampler.step)


def nested_sampling(seed: int, problem: Problem, size: int) -> Run:
    """BlackJAX's nested slice sampler, with the number of steps that its manual advises."""
    keys = iter(jax.random.split(jax.random.key(seed), 10_000))
    live = _flat(problem).sample(next(keys), size)
    init, step = _nested(problem, *live.shape)
    state, evaluations = init(live), size
    while not state.integrator.logZ_live - state.integrator.logZ < -4:
        state, info = step(next(keys), state)
        evaluations += int(
            np.sum(2 + info.update_info.num_expansions + info.update_info.num_shrink)
        )
    return Run(float(np.logaddexp(state.integrator.logZ, state.integrator.logZ_live)), evaluations)


def _quantiles(prior: Any, cube: np.ndarray) -> np.ndarray:
    while hasattr(prior, "base_dist") and type(prior).__name__ == "ExpandedDistribution":
        prior = prior.base_dist
    kind = type(prior).__name__
    if kind == "Uniform":
        return prior.low + (prior.high - prior.low) * cube
    if kind == "Normal":
        return prior.loc + prior.scale * special.ndtri(cube)
    gammas = special.gammaincinv(np.asarray(prior.concentration), cube)
    if kind == "Dirichlet":
        return gammas / gammas.sum(axis=-1, keepdims=True)
    return {"Gamma": gammas / prior.rate, "InverseGamma": prior.rate / gammas}[kind]


def dynesty_run(seed: int, problem: Problem, size: int) -> Run:
    """Static nested sampling."""
    import dynesty

    shapes = {name: prior.shape() for name, prior in problem.priors.items()}
    edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes.values())])
    slices = dict(zip(shapes, map(slice, edges, edges[1:]), strict=False))

    def from_cube(cube: np.ndarray) -> np.ndarray:
        return np.concatenate([_quantiles(problem.priors[x], cube[at]) for x, at in slices.items()])

    @jax.jit
    def log_likelihood(x: Array) -> Array:
        return problem.log_likelihood(**{k: x[at].reshape(shapes[k]) for k, at in slices.items()})

    sampler = dynesty.NestedSampler(
        lambda x: float(log_likelihood(x)),
        from_cube,
        edges[-1],
        nlive=size,
        sample="unif" if edges[-1] <= 3 else "rwalk",  # beyond that, its ellipsoids stall here
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(dlogz=0.05, print_progress=False)
    return Run(float(sampler.results.logz[-1]), int(sampler.ncall))


PEERS: dict[str, Callable[[int, Problem, int], Run]] = {
    "BlackJAX SMC": tempered_smc,
    "BlackJAX nested": nested_sampling,
    "dynesty": dynesty_run,
}
# dynesty's time grows faster than its live points, so it runs at its default size.
_FIXED_SIZES = {"dynesty": 500}
_PILOT_SIZE = 500


@functools.cache
def _cost_of_a_point(name: str, problem: Problem) -> float:
    return PEERS[name](10**6, problem, _PILOT_SIZE).evaluations / _PILOT_SIZE


def at_our_cost(name: str, seed: int, problem: Problem, budget: int) -> Outcome:
    """Run a peer at a size at which, by a small pilot, it spends at least the budget."""
    size = _FIXED_SIZES.get(name)
    size = size or max(_PILOT_SIZE, int(1.15 * budget / _cost_of_a_point(name, problem)))
    started = time.process_time()
    return PEERS[name](seed, problem, size)._asdict() | {"seconds": time.process_time() - started}

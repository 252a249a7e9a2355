"""Replicated sets of posterior draws for the benchmark problems."""

import functools
import zlib
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC, NUTS

from benchmarks.problems import PROBLEMS, Problem
from benchmarks.store import FOLDER

NUM_CHAINS, LENGTH = 4, 1000
_BURN_IN = 200


@functools.cache
def problem(name: str) -> Problem:
    return PROBLEMS[name]()


def replicates(name: str, count: int) -> np.ndarray:
    """(replicate, chain, draw, dimension): exact draws where possible, and otherwise NUTS."""
    chosen, seed = problem(name), zlib.crc32(name.encode())
    if chosen.sample is not None:
        rng = np.random.default_rng(seed)
        sets = [chosen.sample(rng, NUM_CHAINS * LENGTH) for _ in range(count)]
        return np.stack(sets).reshape(count, NUM_CHAINS, LENGTH, -1)
    path = FOLDER / f"{name}.npy"  # sampling is slow, so it is kept between runs
    if not path.exists() or len(np.load(path, mmap_mode="r")) < count:
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, _nuts(chosen, jax.random.key(seed), count))
    return np.load(path)[:count]


def _nuts(chosen: Problem, key: Array, count: int) -> np.ndarray:
    """Adapt once, and then give every chain a burn-in of its own."""
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, chosen.log_density, is_mass_matrix_diagonal=False, target_acceptance_rate=0.9
    )
    (start, settings), _ = adaptation.run(key, jnp.zeros(chosen.dimension), 3000)
    kernel = blackjax.nuts(chosen.log_density, **settings)

    @jax.jit
    def chain(index: Array) -> Array:
        def step(state: blackjax.mcmc.hmc.HMCState, key: Array) -> tuple[object, Array]:
            state, _ = kernel.step(key, state)
            return state, state.position

        keys = jax.random.split(jax.random.fold_in(key, index), _BURN_IN + LENGTH)
        return jax.lax.scan(step, start, keys)[1][_BURN_IN:]

    chains = np.stack([chain(index) for index in range(count * NUM_CHAINS)])
    return chains.reshape(count, NUM_CHAINS, LENGTH, -1)


@functools.cache
def nuts(
    model: Callable[..., None], num_chains: int = NUM_CHAINS, length: int = LENGTH
) -> Callable[[Array, Any], Any]:
    """Return NumPyro's default NUTS for a model of one argument, compiled once for all data."""

    def chain(key: Array, data: Any) -> Any:
        mcmc = MCMC(NUTS(model), num_warmup=LENGTH, num_samples=length, progress_bar=False)
        mcmc.run(key, data)
        return mcmc.get_samples()

    def chains(key: Array, data: Any) -> Any:
        return jax.lax.map(lambda key: chain(key, data), jax.random.split(key, num_chains))

    return jax.jit(chains)


def sticky(draws: np.ndarray, rng: np.random.Generator, autocorrelation: float) -> np.ndarray:
    """Chains that repeat their last draw with this probability, from independent draws.

    Every function of such a chain has that autocorrelation, and its margins stay exact.
    """
    moves = rng.random(draws.shape[:-1]) >= autocorrelation
    last_move = np.maximum.accumulate(moves * np.arange(draws.shape[-2]), axis=-1)
    return np.take_along_axis(draws, last_move[..., None], axis=-2)

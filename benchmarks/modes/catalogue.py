"""The problems by name, and their draws and truths, which are kept between runs."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import unconstrain_fn

from benchmarks.draws import FOLDER, LENGTH, NUM_CHAINS
from benchmarks.modes import factors, symmetric, unequal
from benchmarks.modes.problem import Problem

NUM_SEEDS = 8
PROBLEMS: dict[str, Callable[[], Problem]] = {
    "2 normals, overlapping": lambda: symmetric.normal_mixture(2, 2.5),
    "3 normals, apart": lambda: symmetric.normal_mixture(3, 10),
    "4 normals, overlapping": lambda: symmetric.normal_mixture(4, 3),
    "5 normals, apart": lambda: symmetric.normal_mixture(5, 12),
    "10 normals, apart": symmetric.ten_components,
    "2 Poissons, apart": lambda: symmetric.poisson_mixture((3, 40)),
    "3 Poissons, overlapping": lambda: symmetric.poisson_mixture((2, 7, 15)),
    "hidden Markov": symmetric.hidden_markov,
    "tanh network": symmetric.tanh_network,
    "Cauchy clumps": unequal.cauchy_clumps,
    "orbit": unequal.orbit,
    "change point": unequal.change_point,
    "Rastrigin": unequal.rastrigin,
    "40 normals": unequal.forty_normals,
    "log-gamma mixture": unequal.log_gamma_mixture,
    "1 factor": lambda: factors.exchange_rates(1),
    "2 factors": lambda: factors.exchange_rates(2),
    "3 factors": lambda: factors.exchange_rates(3),
}


@functools.cache
def problem(name: str) -> Problem:
    return PROBLEMS[name]()


def path_of(name: str, suffix: str) -> Path:
    (FOLDER / "modes").mkdir(parents=True, exist_ok=True)
    return FOLDER / "modes" / f"{''.join(filter(str.isalnum, name))}.{suffix}"


def remembered(name: str, suffix: str, compute: Callable[[], Any] | None = None) -> Any:
    """Without `compute`, what is stored, if anything."""
    path = path_of(name, f"{suffix}.json")
    if compute is not None and not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text()) if path.exists() else None


def truths(name: str) -> list[float]:
    return remembered(name, "truth", lambda: list(map(float, problem(name).truths())))


def draws(name: str, seed: int) -> dict[str, np.ndarray]:
    """NUTS, with every chain started in one mode."""
    path, chosen = path_of(name, f"{seed}.npz"), problem(name)
    if not path.exists():
        start = chosen.modes[seed % len(chosen.modes)]
        np.savez(path, **_sampler(name)(jax.random.key(seed), start))
    with np.load(path) as stored:
        return dict(stored)


@functools.cache
def _sampler(name: str) -> Callable[..., Any]:
    model = problem(name).model

    def chain(key: Any, start: Any) -> Any:
        # A short first step keeps the warm-up in its mode.
        kernel = NUTS(model, step_size=0.01)
        mcmc = MCMC(kernel, num_warmup=LENGTH // 2, num_samples=LENGTH, progress_bar=False)
        mcmc.run(key, init_params=unconstrain_fn(model, (), {}, start))
        return mcmc.get_samples()

    def chains(key: Any, start: Any) -> Any:
        return jax.lax.map(lambda key: chain(key, start), jax.random.split(key, NUM_CHAINS))

    return jax.jit(chains)

"""The problems by name, and their draws and truths, which are kept between runs."""

import functools
import itertools
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxcopula as jc
from benchmarks import problems
from benchmarks.draws import FOLDER, LENGTH, NUM_CHAINS
from benchmarks.hard import clusters, curved, fields
from benchmarks.hard.truth import integrate

PROBLEMS: dict[str, Callable[[], Any]] = {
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


@functools.cache
def problem(name: str) -> Any:
    return PROBLEMS[name]()


def path_of(name: str, suffix: str) -> Path:
    (FOLDER / "hard").mkdir(parents=True, exist_ok=True)
    return FOLDER / "hard" / f"{''.join(filter(str.isalnum, name))}.{suffix}"


def remembered(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def truth(name: str) -> tuple[float, float]:
    """The log evidence by two methods. The curved problems check their own."""
    chosen = problem(name)
    if isinstance(chosen, problems.Problem):
        return chosen.truth, chosen.truth
    compute = functools.partial(integrate, chosen.log_marginal, chosen.start)
    return remembered(path_of(name, "truth.json"), compute)


def num_seeds(name: str, most: int = 8) -> int:
    return min(4 if name in _COSTLY else 8, most)


def draws(name: str, seed: int) -> Any:
    chosen = problem(name)
    if isinstance(chosen, problems.Problem):
        rows = chosen.sample(np.random.default_rng(seed), NUM_CHAINS * LENGTH)
        return rows.reshape(NUM_CHAINS, LENGTH, -1)
    if not path_of(name, f"{seed}.npz").exists():
        sample(name, seed + 1)
    with np.load(path_of(name, f"{seed}.npz")) as stored:
        return dict(stored)


def sample(name: str, count: int) -> None:
    """Keep a set of NUTS draws for each seed, and the processor seconds that the first took."""
    model = problem(name).model
    runs = _pymc_runs(model) if hasattr(model, "free_RVs") else _numpyro_runs(model)
    started = time.process_time()
    for seed, samples in zip(range(count), runs, strict=False):
        if seed == 0:
            path_of(name, "nuts.json").write_text(json.dumps(time.process_time() - started))
        np.savez(path_of(name, "part.npz"), **samples)
        path_of(name, "part.npz").rename(path_of(name, f"{seed}.npz"))


def posterior_of(name: str, samples: Any) -> jc.Posterior:
    chosen = problem(name)
    if isinstance(chosen, problems.Problem):
        return jc.from_draws(chosen.log_density, samples, batch_ndims=2)
    if hasattr(chosen.model, "free_RVs"):
        return jc.from_pymc(chosen.model, samples)
    # Some priors are a flat site and a normalised factor, as NumPyro's users write a field.
    return jc.from_numpyro(chosen.model, samples, allow_improper=True)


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

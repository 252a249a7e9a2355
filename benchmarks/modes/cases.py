"""Multimodal posteriors: from chains that all sit in one mode, and from no draws."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import unconstrain_fn

import jaxcopula as jc
from benchmarks.case import Case, Series
from benchmarks.draws import LENGTH, NUM_CHAINS
from benchmarks.modes import factors, peers, symmetric, unequal
from benchmarks.modes.problem import Problem
from benchmarks.store import Store

STORE = Store("modes")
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
# These truths are published values, which are known only to half of their last digit.
_ROUNDING = {"1 factor": 0.005, "3 factors": 0.05}
_SHORT = ("3 normals, apart", "Cauchy clumps", "change point", "log-gamma mixture")


@functools.cache
def problem(name: str) -> Problem:
    return PROBLEMS[name]()


def case(name: str, kind: str, seed: int) -> Case:
    chosen, draws, others = problem(name), None, {}
    truth, second = STORE.get(name, "truth", lambda: list(map(float, chosen.truths())))
    if kind == "none":
        others = {x: functools.partial(peers.at_our_cost, x, seed, chosen) for x in peers.PEERS}
    else:
        start = chosen.modes[seed % len(chosen.modes)]
        draws = STORE.arrays(name, str(seed), lambda: _sampler(name)(jax.random.key(seed), start))
    build = functools.partial(jc.from_numpyro, chosen.model, draws)
    known = {"second_truth": second, "truth_error": _ROUNDING.get(name, 0.0)}
    return Case(name, kind, True, build, truth, peers=others, **known)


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


CATALOGUE = [
    Series(name, kind, functools.partial(case, name, kind), 2, [0] * (name in _SHORT))
    for name in PROBLEMS
    for kind in ("one mode", "none")
]

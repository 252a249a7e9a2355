"""Seventeen small posteriors, with exact draws where they can be had and otherwise with NUTS."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxcopula as jc
from benchmarks import in_r, peers
from benchmarks.case import Case, Outcome, Series, summary
from benchmarks.draws import LENGTH, NUM_CHAINS, problem, replicates, sticky
from benchmarks.problems import PROBLEMS, Problem
from benchmarks.reference import truth

_NUM_SEEDS = 16
_BY_NUTS = (
    *("birthweight", "eight schools", "turtles", "logistic"),
    *("growth curve", "horseshoe", "poisson groups", "lasso"),
)
_STICKY = "autocorrelation 0.9"
Peer = Callable[[int, Problem, np.ndarray], Outcome]


def _ours(estimator: Callable[..., jc.Evidence], **options: int) -> Peer:
    def run(seed: int, chosen: Problem, draws: np.ndarray) -> Outcome:
        posterior = jc.from_draws(chosen.log_density, draws, batch_ndims=2)
        return summary(estimator(jax.random.key(seed), posterior, **options))

    return run


def _in_r(method: str) -> Peer:
    def run(seed: int, chosen: Problem, draws: np.ndarray) -> Outcome:
        first = float(chosen.log_density(draws[0, 0]))
        return in_r.bridge(chosen, draws, first, method, seed, warm=True)

    return run


PEERS: dict[str, Peer] = {
    "R normal": _in_r("normal"),
    "R warp3": _in_r("warp3"),
    "copula_bridge": _ours(jc.copula_bridge),
    # With a proposal for each draw, it evaluates the density as often as warp3 does.
    "evidence, held": _ours(jc.evidence, num_proposals=NUM_CHAINS * LENGTH),
    "harmonic": peers.learned_harmonic_mean,
    "morphZ": peers.morph,
    "BlackJAX from a normal": peers.tempered_smc,
}


def case(name: str, kind: str, seed: int) -> Case:
    chosen, (value, error) = problem(name), truth(name)
    draws = replicates(name, _NUM_SEEDS * (seed // _NUM_SEEDS + 1))[seed]
    if kind == _STICKY:
        draws = sticky(draws, np.random.default_rng(seed), 0.9)
    build = functools.partial(jc.from_draws, chosen.log_density, draws, batch_ndims=2)
    others = {label: lambda _, run=run: run(seed, chosen, draws) for label, run in PEERS.items()}
    return Case(name, kind, True, build, value, truth_error=error, peers=others)


CATALOGUE = [
    Series(name, kind, functools.partial(case, name, kind), _NUM_SEEDS, range(short))
    for name in PROBLEMS
    for kind, short in ([("NUTS", 4)] if name in _BY_NUTS else [("exact", 1), (_STICKY, 1)])
]

"""The posteriors of the other benchmarks, each with its truth, by name."""

import functools
from collections.abc import Callable

import numpy as np

import jaxcopula as jc
from benchmarks import draws, problems, reference
from benchmarks.ablation.special import SPECIAL
from benchmarks.hard import catalogue as hard
from benchmarks.hierarchies import run as hierarchies
from benchmarks.modes import catalogue as modes
from benchmarks.stress import run as stress
from benchmarks.stress.case import Case
from benchmarks.stress.draws import with_draws

_STRESS_SEEDS = 300
_CUT_SEEDS = 120  # the stress test alone has too few for the rarer parts of the audit
# These take minutes, and follow the same routes as a smaller or a NumPyro model.
_LEFT_OUT = ("logistic, 10,000 groups", "logistic, in PyMC")
_TOO_LARGE_TO_SAMPLE = ("meta-analysis, 300", "binomial, 1,000")


def _cut(seed: int) -> Case:
    return with_draws(np.random.default_rng(seed), False, "a missed tail")


def _easy(name: str) -> Case:
    chosen, chains = draws.problem(name), draws.replicates(name, 1)[0]
    build = functools.partial(jc.from_draws, chosen.log_density, chains, 2)
    return Case(name, "draws", True, build, reference.truth(name)[0])


def _hard(name: str) -> Case:
    build = functools.partial(hard.posterior_of, name, hard.draws(name, 0))
    return Case(name, "draws", True, build, hard.truth(name)[0])


def _multimodal(name: str, kind: str) -> Case:
    samples = modes.draws(name, 0) if kind == "draws" else None
    build = functools.partial(jc.from_numpyro, modes.problem(name).model, samples)
    return Case(name, kind, True, build, modes.truths(name)[0])


def _hierarchy(name: str, kind: str) -> Case:
    """Seed 1 has no spread between the groups, so the neck is deep."""
    samples = hierarchies.draws(name, 1) if kind == "draws" else None
    model, data = hierarchies.hierarchy(name).model, hierarchies.data(name, 1)
    build = functools.partial(jc.from_numpyro, model, samples, (data,))
    return Case(name, kind, True, build, hierarchies.truths(name, 1)[0])


def _all_cases() -> dict[str, Callable[[], Case]]:
    found = {f"stress {x}": functools.partial(stress.case, x) for x in range(_STRESS_SEEDS)}
    found |= {f"cut {x}": functools.partial(_cut, x) for x in range(_CUT_SEEDS)}
    found |= {f"easy: {x}": functools.partial(_easy, x) for x in problems.PROBLEMS}
    found |= {
        f"hard: {x}": functools.partial(_hard, x) for x in hard.PROBLEMS if x not in _LEFT_OUT
    }
    for name, (make, numbers) in SPECIAL.items():
        found |= {f"special: {name} {x}": functools.partial(make, x) for x in numbers}
    for kind in ("draws", "no draws"):
        for name in modes.PROBLEMS:
            found[f"modes: {name}, {kind}"] = functools.partial(_multimodal, name, kind)
        for name in hierarchies.HIERARCHIES:
            if kind == "draws" or name not in _TOO_LARGE_TO_SAMPLE:
                found[f"hierarchies: {name}, {kind}"] = functools.partial(_hierarchy, name, kind)
    return found


CASES = _all_cases()

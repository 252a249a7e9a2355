"""How often is `evidence` wrong while it says that it is reliable?

    python -m benchmarks.stress

Each run draws a family, a size, an affine map, a constant and a fault from its seed.
"""

import argparse
import collections
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

import jaxcopula as jc
from benchmarks import problems
from benchmarks.accuracy_report import markdown
from benchmarks.draws import sticky

SIZES = ((4, 250, 2), (4, 500, 5), (4, 500, 12))  # (chain, draw, dimension)
Rng = np.random.Generator
_MODE_GAP = 20.0


def _independent(
    log_pdf: Callable[[Array], Array], sample: Callable[[Rng, tuple[int, int]], np.ndarray]
) -> Callable[[int], problems.Problem]:
    return lambda size: problems.Problem(
        size, lambda x: jnp.sum(log_pdf(x)), "", 0.0, lambda rng, n: sample(rng, (n, size))
    )


def _lumps(count: int, size: int, skewed: bool = False) -> problems.Problem:
    """Far-apart modes of unequal masses and widths, in order along the first coordinate."""
    rng = np.random.default_rng(count)
    centres, scales = rng.normal(0, 6, (count, size)), rng.uniform(0.3, 1.5, (count, 1))
    centres[:, 0], weights = _MODE_GAP * np.arange(count), rng.dirichlet(np.full(count, 2.0))

    def log_density(x: Array) -> Array:
        z = (x - centres) / scales
        terms = 2 * z - jnp.exp(jnp.minimum(z, 50)) if skewed else stats.norm.logpdf(z)
        return jax.nn.logsumexp(np.log(weights) + jnp.sum(terms - np.log(scales), axis=1))

    def sample(rng: Rng, n: int) -> np.ndarray:
        z = np.log(rng.gamma(2, size=(n, size))) if skewed else rng.normal(size=(n, size))
        chosen = rng.choice(count, n, p=weights)
        return centres[chosen] + scales[chosen] * z

    return problems.Problem(size, log_density, "", 0.0, sample)


MULTIMODAL: dict[str, Callable[[int], problems.Problem]] = {
    "two skewed modes": functools.partial(_lumps, 2, skewed=True),
    "five modes": functools.partial(_lumps, 5),
}
FAMILIES: dict[str, Callable[[int], problems.Problem]] = {
    "normal": problems.normal,
    "skew t": lambda size: problems.skew_t(size, 2.0, 0.9),
    "log gamma": problems.log_gamma,
    "funnel": problems.funnel,
    "mixture": problems.mixture,
    "bananas": lambda size: problems.bananas(size) if size % 2 == 0 else problems.regression(size),
    "dirichlet": problems.dirichlet,
    "cauchy": _independent(stats.cauchy.logpdf, lambda rng, shape: rng.standard_cauchy(shape)),
    "kinks": _independent(stats.laplace.logpdf, lambda rng, shape: rng.laplace(size=shape)),
    "edges": _independent(stats.expon.logpdf, lambda rng, shape: rng.exponential(size=shape)),
    "box": _independent(stats.uniform.logpdf, lambda rng, shape: rng.random(shape)),
    **MULTIMODAL,
}


def _spread(draws: np.ndarray) -> np.ndarray:
    return np.subtract(*np.quantile(draws, [0.84, 0.16], axis=(0, 1))) / 2


def _shifted(draws: np.ndarray, rng: Rng) -> np.ndarray:
    """As from a missing Jacobian or a slightly different model, subtle or gross."""
    return draws + np.eye(draws.shape[-1])[0] * _spread(draws) * 10 ** rng.uniform(-1.5, 0.5)


def _rescaled(draws: np.ndarray, rng: Rng) -> np.ndarray:
    """As from a tempered or a variational fit."""
    centre = np.median(draws, axis=(0, 1))
    return centre + (draws - centre) * np.exp(rng.uniform(-0.7, 0.7))


def _with_warm_up(draws: np.ndarray, rng: Rng) -> np.ndarray:
    decay = np.exp(-np.arange(draws.shape[1]) / rng.uniform(2, 40))[:, None]
    return draws + 8 * decay * _spread(draws) * rng.normal(size=draws[:, :1].shape)


def _stuck_chain(draws: np.ndarray, rng: Rng) -> np.ndarray:
    start = rng.integers(draws.shape[1] // 2)
    draws[0, start:] = draws[0, start]
    return draws


def _missed_tail(draws: np.ndarray, rng: Rng) -> np.ndarray:
    """As when a sampler diverges in a funnel's neck."""
    missed = draws[..., 0] < np.quantile(draws[..., 0], rng.uniform(0.02, 0.3))
    draws[missed] = rng.choice(draws[~missed], missed.sum())
    return draws


def _separate_chains(draws: np.ndarray, rng: Rng) -> np.ndarray:
    """Each chain keeps to a region of its own."""
    rows = draws.reshape(-1, draws.shape[-1])
    places = np.argsort(np.argsort(rows[:, 0])) + rng.normal(0, len(rows) / 8, len(rows))
    return rows[np.argsort(places)].reshape(draws.shape)[:, rng.permutation(draws.shape[1])]


def _kept_to_modes(draws: np.ndarray, rng: Rng, shared: bool) -> np.ndarray:
    """Each chain keeps to the mode of one draw: the same one, or its own."""
    rows = draws.reshape(-1, draws.shape[-1])
    modes = np.maximum(np.round(rows[:, 0] / _MODE_GAP), 0)
    homes = rng.choice(modes, 1).repeat(len(draws)) if shared else rng.choice(modes, len(draws))
    return np.stack([rng.choice(rows[modes == home], draws.shape[1]) for home in homes])


Change = Callable[[np.ndarray, Rng], np.ndarray]
HEALTHY: dict[str, Change] = {
    "independent": lambda draws, rng: draws,
    "autocorrelation up to 0.8": lambda draws, rng: sticky(draws, rng, rng.uniform(0.3, 0.8)),
}
BROKEN: dict[str, Change] = {
    "shifted": _shifted,
    "rescaled": _rescaled,
    "warm-up kept": _with_warm_up,
    "a stuck chain": _stuck_chain,
    "a missed tail": _missed_tail,
    "separate chains": _separate_chains,
    "autocorrelation 0.99": lambda draws, rng: sticky(draws, rng, 0.99),
}
LOST: dict[str, Change] = {
    "missed modes": functools.partial(_kept_to_modes, shared=True),
    "a mode for each chain": functools.partial(_kept_to_modes, shared=False),
}
BROKEN |= LOST


class Outcome(NamedTuple):
    family: str
    fault: str
    reliable: bool  # false also if the input was refused
    wrong: bool
    detail: str


@functools.cache
def _mapped(family: str, dimension: int) -> tuple[problems.Problem, Callable[..., Array]]:
    chosen = FAMILIES[family](dimension)

    def log_density(x: Array, offset: Array, inverse: Array, constant: Array) -> Array:
        return chosen.log_density(inverse @ (x - offset)) + constant

    return chosen, log_density


def run(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    family, shape = rng.choice(list(FAMILIES)), SIZES[rng.integers(len(SIZES))]
    changes = BROKEN if seed % 2 else HEALTHY
    fault, dimension = rng.choice(list(changes)), shape[-1]
    family = rng.choice(list(MULTIMODAL)) if fault in LOST else family
    chosen, log_density = _mapped(family, dimension)
    # Keeping to one mode discards most of the draws.
    length = shape[1] * (50 if fault in LOST else 1)
    draws = np.array(chosen.sample(rng, shape[0] * length)).reshape(shape[0], length, dimension)
    draws = changes[fault](draws, rng)[:, : shape[1]]

    mixing = np.eye(dimension) + rng.integers(2) * 0.3 * rng.normal(size=(dimension, dimension))
    matrix = 10 ** rng.uniform(-3, 3, (dimension, 1)) * mixing
    offset, constant = matrix @ rng.normal(0, 30, dimension), rng.normal(0, 1000)
    truth = chosen.truth + constant + np.linalg.slogdet(matrix)[1]
    args = (offset, np.linalg.inv(matrix), constant)
    try:
        posterior = jc.from_draws(log_density, offset + draws @ matrix.T, 2, args)
        result = jc.evidence(jax.random.key(seed), posterior)
    except ValueError as error:
        return Outcome(family, fault, False, False, str(error)[:60])
    miss, error = float(result.log_evidence) - truth, float(result.std_error)
    flags = [check.name for check in result.checks if result.diagnostics[check.name]]
    detail = f"{shape}: off by {miss:.2g} with a standard error of {error:.2g} {flags}"
    return Outcome(family, fault, bool(result.reliable), abs(miss) > max(4 * error, 0.01), detail)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=600)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)

    groups = collections.defaultdict(list)
    for seed in range(options.first_seed, options.first_seed + options.runs):
        outcome = run(seed)
        for group in (outcome.fault, "healthy" if outcome.fault in HEALTHY else "broken", "all"):
            groups[group].append(outcome)
        if outcome.wrong if outcome.reliable else outcome.fault in HEALTHY:
            print(f"seed {seed}: {outcome}", flush=True)
    rows = [
        [
            name,
            len(groups[name]),
            sum(not outcome.reliable for outcome in groups[name]),
            sum(outcome.reliable and outcome.wrong for outcome in groups[name]),
        ]
        for name in (*HEALTHY, *BROKEN, "healthy", "broken", "all")
    ]
    print(markdown(["draws", "runs", "flagged or refused", "silently wrong"], rows))


if __name__ == "__main__":
    main()

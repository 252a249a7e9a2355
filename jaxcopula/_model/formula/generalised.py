"""Binomial and Poisson responses, whose priors are scaled by the information at the null model.

The g of a fixed block integrates exactly, which leaves its coefficients a multivariate Cauchy.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy import optimize, special

from jaxcopula._model.build import from_logdensity
from jaxcopula._model.formula import priors
from jaxcopula._model.formula.design import Term
from jaxcopula._model.formula.priors import Blocks, Numbers, eliminate, only
from jaxcopula._model.posterior import Posterior
from jaxcopula._runtime.staging import compiled

# Under a flat prior, data that a predictor separates would have an infinite evidence.
INTERCEPT_SCALE = 10.0
_FEWEST_ROWS, _MOST_PADDED = 64, 4096

# The intercept and the fixed coefficients; the random terms' log g; and each one's effects, z.
Position = list[Array]


class Counts(NamedTuple):
    """A response, and the model that has only an intercept."""

    y: np.ndarray
    trials: np.ndarray | None  # None for a Poisson response
    offset: np.ndarray
    intercept: float
    information: np.ndarray  # of each row
    unit: float  # s: the information of a mean row or trial is 1 / s^2

    @classmethod
    def of(cls, y: np.ndarray, trials: np.ndarray | None, offset: np.ndarray) -> "Counts":
        if trials is None:
            intercept = math.log(y.sum()) - special.logsumexp(offset)
            information, count = np.exp(intercept + offset), len(y)
        else:
            near, reach = special.logit(y.sum() / trials.sum()), np.abs(offset).max() + 1
            intercept = optimize.brentq(
                lambda x: trials @ special.expit(x + offset) - y.sum(), near - reach, near + reach
            )
            chances = special.expit(intercept + offset)
            information, count = trials * chances * (1 - chances), trials.sum()
        return cls(y, trials, offset, intercept, information, math.sqrt(count / information.sum()))


class _Rows(NamedTuple):
    y: np.ndarray
    sizes: np.ndarray  # the trials, or 1; and 0 for padding
    offset: np.ndarray
    design: np.ndarray
    random: list[tuple[np.ndarray, np.ndarray]]  # each random term's columns and groups


class _Prior(NamedTuple):
    blocks: Blocks
    random_terms: np.ndarray  # their places
    random_scales: np.ndarray
    intercept: float
    unit: float
    idle_precision: np.ndarray  # of a coefficient that is out: about that of one that is in
    constant: float | Array


class _Given(NamedTuple):
    prior: _Prior
    included: Numbers
    powers: Array  # of each block's Cauchy density


class GeneralisedModels:
    """The sub-models of a formula, with a logit or a log link."""

    def __init__(self, terms: list[Term], counts: Counts, scales: Mapping[str, float]) -> None:
        self.names, self._terms = tuple(term.name for term in terms), terms
        self._fixed = priors.numbers_first([term for term in terms if term.kind != "random"])
        self._random = [term for term in terms if term.kind == "random"]
        y, trials, weights = counts.y, counts.trials, counts.information
        design = np.hstack([np.ones((len(y), 1)), *(term.coding.values for term in self._fixed)])
        groups = [(term.coding.values, term.groups) for term in self._random]
        sizes = np.ones(len(y)) if trials is None else trials
        self._rows = _Rows(y, sizes, counts.offset, design, groups)
        self._is_poisson = trials is None
        constant = -special.gammaln(y + 1).sum()
        if trials is not None:
            constant += np.sum(special.gammaln(trials + 1) - special.gammaln(trials - y + 1))
        blocks = Blocks.of(self._fixed, terms, weights, scales)
        self._prior = _Prior(
            blocks,
            np.array([self.names.index(term.name) for term in self._random], int),
            np.full(len(self._random), scales["random"]),
            np.float64(counts.intercept),
            np.float64(counts.unit),
            weights @ design[:, 1:] ** 2 + np.diagonal(blocks.precision) / counts.unit**2,
            constant,
        )
        self._root = np.linalg.inv(np.linalg.cholesky(blocks.precision))
        self._start = [
            np.append(counts.intercept, np.zeros(len(self._root))),
            2 * np.log(self._prior.random_scales),
            *(np.zeros(term.shape) for term in self._random),
        ]
        self._template = priors.Template(self._start, self._sample)

    def build(self, included: Numbers) -> Posterior:
        return self._template.of(self._log_density, (self._rows, _given(self._prior, included)))

    def whole(self) -> Posterior:
        """Return the full model, with a name for each of its parameters."""
        fixed = ["Intercept", *(x for term in self._fixed for x in term.coding.free_labels)]
        scales = [f"log g of {term.name}" for term in self._random]
        effects = [f"z{term.name}" for term in self._random]

        def named(position: Position | list[np.ndarray]) -> dict[str, Numbers]:
            values = [*position[0], *position[1], *position[2:]]
            return dict(zip(fixed + scales + effects, values, strict=True))

        def log_density(position: dict[str, Array], rows: _Rows, given: _Given) -> Array:
            vectors = [jnp.asarray([position[x] for x in names]) for names in (fixed, scales)]
            return self._log_density(vectors + [position[x] for x in effects], rows, given)

        # Groups of a table that are of about one length then share their compiled programs.
        count = len(self._rows.y)
        extra = max(1 << (count - 1).bit_length(), _FEWEST_ROWS) - count
        extra *= count < _MOST_PADDED
        rows = jax.tree.map(lambda x: np.concatenate([x, 0 * x[:1].repeat(extra, 0)]), self._rows)
        return from_logdensity(
            log_density,
            named(self._start),
            (rows, _given(self._prior, np.ones(len(self.names), bool))),
            prior_sampler=lambda key: named(self._sample(key)),
        )

    def coefficients(
        self, random: np.random.Generator, included: np.ndarray, draws: Sequence[np.ndarray]
    ) -> dict[str, np.ndarray]:
        prior, (fixed, log_g) = self._prior, draws[:2]
        is_in = included[:, prior.blocks.term_of_column]
        named = priors.effects_by_label(self._fixed, np.where(is_in, fixed[:, 1:], 0))
        deviations = np.where(included[:, prior.random_terms], prior.unit * np.exp(log_g / 2), 0)
        named |= zip((f"sd{term.name}" for term in self._random), deviations.T, strict=True)
        return {"Intercept": fixed[:, 0], **priors.in_order_of(self._terms, named)}

    def _sample(self, key: Array) -> Position:
        prior, blocks = self._prior, self._prior.blocks
        sizes = [1, len(self._root), len(blocks.scales), len(self._random)]
        sizes += [term.size for term in self._random]
        noise = jnp.split(jax.random.normal(key, (sum(sizes),)), np.cumsum(sizes[:-1]))
        spreads = prior.unit * blocks.scales / jnp.abs(noise[2])
        slopes = noise[1] @ self._root * spreads[blocks.block_of_column]
        return [
            jnp.append(prior.intercept + INTERCEPT_SCALE * noise[0], slopes),
            2 * jnp.log(prior.random_scales / jnp.abs(noise[3])),
            *(x.reshape(term.shape) for x, term in zip(noise[4:], self._random, strict=True)),
        ]

    def _log_density(self, position: Position, rows: _Rows, given: _Given) -> Array:
        (fixed, log_g, *effects), (prior, included, powers) = position, given
        blocks = prior.blocks
        is_in, is_used = included[blocks.term_of_column], included[prior.random_terms]
        slopes = jnp.where(is_in, fixed[1:], 0)
        linear = rows.offset + rows.design @ jnp.append(fixed[0], slopes)
        for place, ((values, groups), z) in enumerate(zip(rows.random, effects, strict=True)):
            deviation = is_used[place] * prior.unit * jnp.exp(log_g[place] / 2)
            linear += deviation * jnp.sum(values * z[groups], axis=1)
        cumulant = jnp.exp(linear) if self._is_poisson else _softplus(linear)
        log_likelihood = jnp.sum(rows.y * linear - rows.sizes * cumulant)

        owns = blocks.block_of_column == jnp.arange(len(powers))[:, None]
        squares = jnp.sum(owns * slopes * (blocks.precision @ slopes), axis=1)
        log_prior = -jnp.sum(powers * jnp.log1p(squares / (blocks.scales * prior.unit) ** 2))
        normals = jnp.sum(prior.idle_precision * (fixed[1:] - slopes) ** 2)
        normals += ((fixed[0] - prior.intercept) / INTERCEPT_SCALE) ** 2
        normals += sum(jnp.sum(z**2 + math.log(math.tau)) for z in effects)
        log_prior += priors.log_prior_of_g(log_g, prior.random_scales, is_used) - normals / 2
        return prior.constant + log_likelihood + log_prior


def _softplus(x: Array) -> Array:
    """Twice as quick as JAX's, whose relative precision near zero a sum does not need."""
    size = jnp.abs(x)
    return (x + size) / 2 + jnp.log(1 + jnp.exp(-size))


@compiled
def _given(prior: _Prior, included: Numbers) -> _Given:
    """Add the constants of a sub-model's prior."""
    blocks, is_in = prior.blocks, included[prior.blocks.term_of_column]
    sizes = jnp.sum((blocks.block_of_column == jnp.arange(len(blocks.scales))[:, None]) & is_in, 1)
    powers = (sizes + 1) / 2
    cauchy = gammaln(powers) - powers * math.log(math.pi)
    cauchy -= sizes * jnp.log(blocks.scales * prior.unit)
    log_pivots = eliminate(only(blocks.precision, is_in), len(is_in))[0]
    idle = jnp.where(is_in, 0, jnp.log(prior.idle_precision / math.tau))
    constant = jnp.sum(cauchy) + jnp.sum(log_pivots + idle) / 2
    constant -= math.log(INTERCEPT_SCALE * math.sqrt(math.tau))
    return _Given(prior._replace(constant=prior.constant + constant), included, powers)

"""A normal response, for which everything but the g's integrates exactly.

Only sums of squares and products are kept, so no cost grows with the rows. The widest block, the
lead, is diagonalised once, which leaves each evaluation a matrix of the other columns alone.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse

from jaxcopula._model.build import from_logdensity
from jaxcopula._model.formula import priors
from jaxcopula._model.formula.design import Term
from jaxcopula._model.formula.priors import Blocks, Numbers, eliminate, only
from jaxcopula._model.posterior import Posterior
from jaxcopula._runtime.staging import compiled

_NEGLIGIBLE = 1e-10  # of the largest eigenvalue, or of the response's sum of squares
_LARGEST_LOG_G = 30.0  # the prior has under a millionth beyond it, where pivots would be rounding
_MOST_AT_THE_LIMIT = 0.005  # of the draws
_MOST_ENTRIES = 2**22
_EXACT_FIT = (
    "Some of the terms fit the response exactly, so it has no noise. Look for a term that is "
    "computed from the response, for rows that are repeated, or for too few rows."
)


class _Sums(NamedTuple):
    """The other columns' products are `residual + sum(layers / (1 + g * spectrum))`.

    The last row and column of each matrix are the response's.
    """

    residual: Numbers
    layers: Numbers  # one for each distinct eigenvalue of the lead's own products
    spectrum: Numbers
    multiplicity: Numbers
    lead: Numbers  # (block,): true for the lead, if there is one
    blocks: Blocks
    num_rows: float
    constant: float | Array


class NormalModels:
    """The sub-models of a formula. Their positions are the logs of the g's."""

    def __init__(self, terms: list[Term], y: np.ndarray, scales: Mapping[str, float]) -> None:
        self.names, self._terms = tuple(term.name for term in terms), terms
        self._blocks, count = list(priors.block_scales(terms, scales)), len(y)
        num_numbers = sum(term.size for term in terms if term.kind == "numeric")
        wider = [x for x in terms if x.kind != "numeric" and x.size > num_numbers]
        self._lead = sorted(wider, key=lambda term: term.size)[-1:]
        self._rest = priors.numbers_first([x for x in terms if all(x is not y for y in self._lead)])
        # Which numbers are in differs between sub-models, so as a lead they are left to `_given`.
        self._num_leading = 0 if self._lead else num_numbers
        self._centre, self._unit = y.mean(), np.linalg.norm(y - y.mean())
        columns = [*map(_columns, self._lead + self._rest), (y - y.mean())[:, None] / self._unit]
        self._means, products = _centred_products(columns)

        width = sum(term.size for term in self._lead)
        sizes, self._basis = np.zeros(0), np.zeros((0, 0))
        for term in self._lead:
            precision = np.kron(np.eye(term.shape[0]), term.coding.precision)
            sizes, self._basis = linalg.eigh(products[:width, :width], precision)
        is_seen = sizes > _NEGLIGIBLE * sizes.max(initial=0)
        self._sizes, self._cross = sizes * is_seen, self._basis.T @ products[:width, width:]
        roots = self._cross[is_seen] / np.sqrt(sizes[is_seen, None])
        _, firsts, places, multiplicity = np.unique(
            np.log(sizes[is_seen]).round(10), True, True, True
        )
        rest = products[width:, width:]
        layers = [roots[places == j].T @ roots[places == j] for j in range(len(firsts))]
        residual = rest - roots.T @ roots
        _require_noise(residual, np.diagonal(rest), count - 1 - len(roots))
        half = (count - 1) / 2
        constant = math.lgamma(half) - half * math.log(math.pi * self._unit**2)
        lead = [priors.block_of(term) for term in self._lead or self._rest[:1]]
        self._sums = _Sums(
            residual,
            np.reshape(layers, (len(layers), *rest.shape)),
            sizes[is_seen][firsts],
            multiplicity,
            np.array([name in lead for name in self._blocks], bool),
            Blocks.of(self._rest, terms, np.ones(count), scales),
            np.float64(count),
            np.float64(constant - math.log(4 * count) / 2),
        )
        r = self._sums.blocks.scales
        self._template = priors.Template(2 * np.log(r) + 1, lambda key: priors.sample_log_g(key, r))

    def build(self, included: Numbers) -> Posterior:
        given = _given(self._sums, included, self._num_leading)
        return self._template.of(_log_density, given) if self.names else self.whole()

    def whole(self) -> Posterior:
        """Return the full model, with a name for each of its parameters."""
        scales, names = self._sums.blocks.scales, [f"log g of {x}" for x in self._blocks]
        if not names:
            return from_logdensity(_log_density, (), _given(self._sums, np.ones(0, bool), 0))
        return from_logdensity(
            lambda position, *args: _log_density(jnp.stack([position[x] for x in names]), *args),
            dict(zip(names, 2 * np.log(scales) + 1, strict=True)),
            _given(self._sums, np.ones(len(self.names), bool), self._num_leading),
            prior_sampler=lambda key: dict(
                zip(names, priors.sample_log_g(key, scales), strict=True)
            ),
        )

    def coefficients(
        self, random: np.random.Generator, included: np.ndarray, draws: Sequence[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Draw all that was integrated out, exactly, given each draw of the g's."""
        log_g = np.hstack([np.zeros((len(included), 0)), *draws])
        is_used = included @ self._sums.blocks.members.T
        # Where the full model has no row to spare, only this shows that a smaller one fits exactly.
        if np.mean(np.any(is_used & (log_g > _LARGEST_LOG_G - 2), axis=1)) > _MOST_AT_THE_LIMIT:
            raise ValueError(_EXACT_FIT)
        g = np.exp(np.minimum(log_g, _LARGEST_LOG_G)) * is_used
        step = max(1, _MOST_ENTRIES // np.size(self._sums.residual))
        parts = [
            self._draw(random, included[at : at + step], g[at : at + step])
            for at in range(0, len(g), step)
        ]
        effects, sigma = (self._unit * np.concatenate(x) for x in zip(*parts, strict=True))
        noise = sigma * random.standard_normal(len(g)) / np.sqrt(self._sums.num_rows)
        named = priors.effects_by_label(self._lead + self._rest, effects)
        named |= zip((f"sd{x}" for x in self._blocks), np.sqrt(g.T) * sigma, strict=True)
        intercept = self._centre - effects @ self._means[:-1] + noise
        return {"Intercept": intercept, **priors.in_order_of(self._terms, named), "sigma": sigma}

    def _draw(
        self, random: np.random.Generator, included: np.ndarray, g: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        sums, blocks = self._sums, self._sums.blocks
        lead_g, is_in = (g @ sums.lead)[:, None], included[:, blocks.term_of_column]
        kept = np.pad(is_in, [(0, 0), (0, 1)], constant_values=True)
        matrix = sums.residual + np.tensordot(1 / (1 + lead_g * sums.spectrum), sums.layers, 1)
        precision = blocks.precision / np.where(is_in, g[:, blocks.block_of_column], 1)[..., None]
        matrix[:, :-1, :-1] += precision
        identity = np.eye(kept.shape[1])
        root = np.linalg.cholesky(np.where(kept[..., None] & kept[:, None], matrix, identity))
        sigma = root[:, -1, -1:] / np.sqrt(random.chisquare(sums.num_rows - 1, (len(g), 1)))
        shifted = root[:, -1, :-1] + sigma * random.standard_normal(is_in.shape)
        rest = np.linalg.solve(root[:, :-1, :-1].mT, shifted[..., None])[..., 0] * is_in
        variance = lead_g / (1 + lead_g * self._sizes)
        lead = variance * (self._cross[:, -1] - rest @ self._cross[:, :-1].T)
        lead += sigma * np.sqrt(variance) * random.standard_normal(lead.shape)
        return np.hstack([lead @ self._basis.T, rest]), sigma[:, 0]


def _columns(term: Term) -> np.ndarray | sparse.csr_array:
    values, width = term.coding.values, term.shape[1]
    if term.kind != "random":
        return values
    places = (term.groups[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array((values.ravel(), places, width * np.arange(len(values) + 1)))


def _centred_products(
    parts: list[np.ndarray | sparse.csr_array],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' means, and their sums of products about them."""
    means = np.concatenate([part.mean(axis=0) for part in parts])
    products = [[first.T @ second for second in parts] for first in parts]
    dense = np.block([[x.toarray() if sparse.issparse(x) else x for x in row] for row in products])
    return means, dense - parts[0].shape[0] * np.outer(means, means)


def _require_noise(residual: np.ndarray, totals: np.ndarray, spare_rows: int) -> None:
    """An exact fit with rows to spare has an evidence that may be infinite."""
    scaled = residual / np.sqrt(np.outer(*[np.where(totals > 0, totals, 1)] * 2))
    sizes, directions = np.linalg.eigh(scaled[:-1, :-1])
    seen = sizes > _NEGLIGIBLE
    explained = np.sum((scaled[-1, :-1] @ directions[:, seen]) ** 2 / sizes[seen])
    if scaled[-1, -1] - explained < _NEGLIGIBLE and seen.sum() < spare_rows:
        raise ValueError(_EXACT_FIT)


@compiled(static_argnames="num_leading")
def _given(sums: _Sums, included: Numbers, num_leading: int) -> tuple[_Sums, Array, Numbers]:
    """Do what depends on the sub-model and not on g. Also say which blocks and columns it has."""
    blocks, is_used = sums.blocks, jnp.any(sums.blocks.members & included, axis=1)
    kept = jnp.append(included[blocks.term_of_column], True)
    residual = only(sums.residual, kept)
    layers = jnp.where(kept[:, None] & kept, sums.layers, 0)
    spectrum = sums.spectrum * jnp.any(is_used & sums.lead)
    if k := num_leading:  # under a g-prior, every eigenvalue is the number of rows
        left = eliminate(residual, k)[1]
        residual, layers, spectrum = (
            left,
            (residual[k:, k:] - left)[None],
            jnp.stack([sums.num_rows]),
        )
        sums = sums._replace(multiplicity=jnp.sum(kept[:k], keepdims=True))
    is_in = kept[k:-1]
    precision = only(blocks.precision[k:, k:], is_in)
    constant = sums.constant + jnp.sum(eliminate(precision, len(precision))[0]) / 2
    blocks = blocks._replace(
        precision=precision * is_in, block_of_column=blocks.block_of_column[k:]
    )
    # Rounding must not leave collinear factors a negative pivot.
    totals = jnp.diagonal(residual + layers.sum(axis=0))
    residual += jnp.diag(16 * jnp.finfo(residual.dtype).eps * totals)
    sums = sums._replace(residual=residual, layers=layers, spectrum=spectrum)
    return sums._replace(blocks=blocks, constant=constant), is_used, is_in


def _log_density(log_g: Array | tuple[()], sums: _Sums, is_used: Array, is_in: Numbers) -> Array:
    log_g, blocks = jnp.asarray(log_g), sums.blocks
    bounded = jnp.clip(log_g, -_LARGEST_LOG_G, _LARGEST_LOG_G)
    spread = 1 + jnp.exp(jnp.sum(bounded, where=sums.lead)) * sums.spectrum
    own = jnp.where(is_in, bounded[blocks.block_of_column], 0) if len(is_in) else jnp.zeros(0)
    matrix = sums.residual + jnp.sum(sums.layers / spread[:, None, None], axis=0)
    matrix += jnp.pad(blocks.precision * jnp.exp(-own), (0, 1))
    log_pivots, squares = eliminate(matrix, len(is_in))
    log_volume = jnp.sum(log_pivots + own) + jnp.sum(sums.multiplicity * jnp.log(spread))
    log_likelihood = sums.constant - (log_volume + (sums.num_rows - 1) * jnp.log(squares[0, 0])) / 2
    return log_likelihood + priors.log_prior_of_g(log_g, blocks.scales, is_used)

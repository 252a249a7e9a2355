"""A Gaussian copula with free margins, in chosen axes and after straightening any ridges."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.target import Target
from jaxcopula._proposals.curved.margins import fit_margins
from jaxcopula._proposals.curved.ridges import Terms, select_terms
from jaxcopula._proposals.family import Evaluated, Fit, scored
from jaxcopula._proposals.linear import Affine, Dense
from jaxcopula._proposals.transport import Chain, Step, Transport
from jaxcopula._runtime.numerics import order
from jaxcopula._runtime.staging import Constant, lightly_compiled, quickly_compiled
from jaxcopula._structure.axes import Axes

_SIGNIFICANT = 4.0  # standard errors of a correlation
_LEAST_EIGENVALUE = 0.1


class CurvedFamily(NamedTuple):
    axes: Axes
    terms: Terms | None = None

    @property
    def description(self) -> str:
        count = 0 if self.terms is None else len(self.terms.children)
        ridges = f", after straightening {count} ridges" * bool(count)
        return f"A copula with free margins was fitted{self.axes.description}{ridges}."

    def with_ridges(self, points: np.ndarray) -> "CurvedFamily | None":
        standard = np.asarray(_standardised(points, self.axes.whitening)[1], np.float64)
        terms = select_terms(standard, self.axes.num_bending)
        return terms and self._replace(terms=terms)

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        density = _fitted(draws.training.points, self.axes.whitening, Constant(self.terms))
        return scored(density, draws)._replace(free_axes=self.axes.whitening)


@quickly_compiled
def _fitted(points: Array, whitening: Array, terms: Constant[Terms | None]) -> Transport:
    steps, residuals = _standardised(points, whitening)
    if terms.value is not None:
        steps.append(terms.value.fit(residuals))
        residuals = steps[-1].whiten(residuals)[0]
    margins = fit_margins(residuals)
    mixing = Dense.of(_correlation_root(margins.whiten(residuals)[0]))
    return Transport(Chain((*steps, margins, mixing)), points[0])


@lightly_compiled
def _standardised(points: Array, whitening: Array) -> tuple[list[Step], Array]:
    whitening = whitening.astype(points.dtype)
    turned = points @ whitening
    ordered = order.sort(turned.T)
    low, centre, high = (order.quantile(ordered, share) for share in (0.16, 0.5, 0.84))
    scale = jnp.where(high > low, (high - low) / 2, jnp.ptp(turned, axis=0))
    return [Dense.of(jnp.linalg.inv(whitening)), Affine(centre, scale)], (turned - centre) / scale


def _correlation_root(scores: Array) -> Array:
    """Correlations that could be noise are dropped, unless the rest are too strong to bear it."""
    correlation = jnp.atleast_2d(jnp.corrcoef(scores.T))
    noise = min(_SIGNIFICANT / len(scores) ** 0.5, 0.9)
    clear = jnp.where(jnp.abs(correlation) > noise, correlation, 0)
    least = jnp.minimum(*(jnp.linalg.eigvalsh(x)[0] for x in (correlation, clear)))
    ridge = 1e3 * np.finfo(correlation.dtype).eps * jnp.eye(len(clear), dtype=clear.dtype)
    return jnp.linalg.cholesky(jnp.where(least > _LEAST_EIGENVALUE, clear, correlation) + ridge).T

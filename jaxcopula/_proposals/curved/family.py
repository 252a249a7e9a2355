"""A Gaussian copula with free margins, in chosen axes and after straightening any ridges."""

from typing import Any, NamedTuple

import numpy as np

from jaxcopula._model.target import Target
from jaxcopula._proposals.curved.density import curves
from jaxcopula._proposals.curved.margins import fit_margins
from jaxcopula._proposals.curved.ridges import Terms, select_terms
from jaxcopula._proposals.family import Evaluated, Fit, scored
from jaxcopula._proposals.linear import Affine, Dense
from jaxcopula._proposals.transport import Chain, Step, Transport
from jaxcopula._proposals.whitening import on_device, whitened
from jaxcopula._runtime import loops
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
        terms = select_terms(self._standardised(points)[1], self.axes.num_bending)
        return terms and self._replace(terms=terms)

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        sample, dtype = draws.training, draws.training.points.dtype
        steps, residuals = self._standardised(sample.points)
        if self.terms is not None:
            ridges = self.terms.fit(residuals)
            steps.append(ridges)
            residuals = (
                residuals - curves(loops.arrays_for(sample), residuals) @ ridges.coefficients
            )
        residuals = residuals.astype(dtype)
        margins = fit_margins(residuals)
        scores = whitened(margins, sample._replace(points=residuals)).points
        chain = Chain((*steps, margins, Dense.of(_correlation_root(scores))))
        fit = scored(on_device(Transport(chain, sample.points[0]), dtype), draws)
        return fit._replace(free_axes=self.axes.whitening)

    def _standardised(self, points: Any) -> tuple[list[Step], Any]:
        xp = loops.arrays_for(points)
        whitening = self.axes.whitening.astype(float if xp is np else points.dtype)
        turned = points @ whitening
        low, centre, high = xp.quantile(turned, np.array([0.16, 0.5, 0.84], turned.dtype), axis=0)
        scale = xp.where(high > low, (high - low) / 2, xp.ptp(turned, axis=0))
        steps: list[Step] = [Dense.of(np.linalg.inv(whitening)), Affine(centre, scale)]
        return steps, (turned - centre) / scale


def _correlation_root(scores: Any) -> Any:
    """Correlations that could be noise are dropped, unless the rest are too strong to bear it."""
    xp = loops.arrays_for(scores)
    correlation = xp.atleast_2d(xp.corrcoef(scores.T))
    clear = xp.where(
        xp.abs(correlation) > min(_SIGNIFICANT / len(scores) ** 0.5, 0.9), correlation, 0
    )
    is_safe = (
        xp.minimum(*(xp.linalg.eigvalsh(x)[0] for x in (correlation, clear))) > _LEAST_EIGENVALUE
    )
    ridge = 1e3 * np.finfo(correlation.dtype).eps * xp.eye(len(clear), dtype=clear.dtype)
    return xp.linalg.cholesky(xp.where(is_safe, clear, correlation) + ridge).T

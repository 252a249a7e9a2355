"""A Gaussian copula with free margins, in chosen axes and after straightening any ridges."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._densities.curves import curves
from jaxcopula._densities.linear import Affine, Dense
from jaxcopula._densities.transport import Chain, Transport
from jaxcopula._fitting.peaks import fit_margins
from jaxcopula._fitting.ridges import fit_ridges
from jaxcopula._fitting.whitening import on_device, whitened
from jaxcopula._structure.axes import Axes
from jaxcopula._structure.probe import Sample

_SIGNIFICANT = 4.0  # standard errors of a correlation
_LEAST_EIGENVALUE = 0.1


class CurvedFit(NamedTuple):
    transport: Transport
    straightening: Chain  # its linear step and its ridges, without the copula
    num_ridges: int


def fit_curved(draws: Sample, axes: Axes) -> Iterator[CurvedFit]:
    """The fit with ridges, if any are found, and the fit without."""
    dtype = draws.points.dtype
    turned = draws.points.astype(float) @ axes.whitening
    low, centre, high = np.quantile(turned, [0.16, 0.5, 0.84], axis=0)
    scale = np.where(high > low, (high - low) / 2, np.ptp(turned, axis=0))
    standard = (turned - centre) / scale
    steps = Dense.of(np, np.linalg.inv(axes.whitening)), Affine(centre, scale)

    def finish(straightening: Chain, residuals: np.ndarray, num_ridges: int) -> CurvedFit:
        margins = on_device(fit_margins(residuals.astype(dtype)), dtype)
        scores = whitened(margins, draws._replace(points=residuals.astype(dtype))).points
        chain = Chain((*straightening.steps, margins, Dense.of(np, _correlation_root(scores))))
        transport: Any = Transport(chain, draws.points[0])
        return CurvedFit(on_device(transport, dtype), on_device(straightening, dtype), num_ridges)

    if (ridges := fit_ridges(standard, axes.num_bending)) is not None:
        residuals = standard - curves(np, standard) @ np.asarray(ridges.coefficients)
        yield finish(Chain((*steps, ridges)), residuals, int(np.count_nonzero(ridges.levels)))
    yield finish(Chain(steps), standard, 0)


def _correlation_root(scores: np.ndarray) -> np.ndarray:
    """Correlations that could be noise are dropped, unless the rest are too strong to bear it."""
    correlation = np.atleast_2d(np.corrcoef(scores.T.astype(float)))
    clear = correlation * (np.abs(correlation) > min(_SIGNIFICANT / np.sqrt(len(scores)), 0.9))
    if np.linalg.eigvalsh(correlation)[0] > _LEAST_EIGENVALUE < np.linalg.eigvalsh(clear)[0]:
        correlation = clear
    return np.linalg.cholesky(correlation + 1e-12 * np.eye(len(correlation))).T

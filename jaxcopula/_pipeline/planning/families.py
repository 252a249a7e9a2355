"""Choosing a family of proposals: the first that comes close, on draws that it has not seen."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np

from jaxcopula._proposals.curved.family import CurvedFamily
from jaxcopula._proposals.family import Evaluated, Family, Fit, improves_on, misfit
from jaxcopula._proposals.flow.family import FlowFamily, NormalFamily, is_small
from jaxcopula._proposals.latent.family import LatentFamily
from jaxcopula._structure.axes import Axes, bending_axes, cost_of_bending_axes, independent_axes
from jaxcopula._structure.pattern import cost_of_pattern, find_pattern
from jaxcopula._structure.probe import Probe, Sample

# Below this variance of log f - log q, the default proposals give an error under 0.01.
_CLOSE_FIT = 1.0
_NEARLY_NORMAL, _NORMAL_ERROR = 0.05, 0.0005  # likewise, and what a normal then gives
_END_OF_SEARCH = 2.5  # once a family has gained on the first, another seldom gains more
_MAX_SPARE_FLOW_DIMENSION, _MAX_DENSE_DIMENSION = 512, 2000
_DRAWS_A_DENSE_PARAMETER = 4


class FamilyChoice:
    """`evaluated` gives the draws with their gradients, and `fit_of` fits a family to them."""

    def __init__(
        self,
        probe: Probe,
        names: Sequence[str],
        evaluated: Callable[[], Evaluated],
        fit_of: Callable[[Family], Fit],
        allowance: int,
    ) -> None:
        self._probe, self._names, self._allowance = probe, names, allowance
        self._evaluated, self._fit_of = evaluated, fit_of

    @functools.cached_property
    def _training(self) -> Sample:
        return jax.device_get(self._evaluated().training)

    @np.errstate(all="ignore")  # a fit that overflows loses on the held-out draws
    def choose(self, shape: tuple[int, ...], target_error: float | None) -> Family:
        """Choose for (chain, draw, dimension) draws."""
        flow, num_draws, dimension = FlowFamily(), shape[0] * shape[1], shape[2]
        if is_small(shape):
            if not self._allowance:
                return flow
            normal, slack = NormalFamily(), (target_error or _NORMAL_ERROR) / _NORMAL_ERROR
            if misfit(self._fit_of(normal)) < min(_NEARLY_NORMAL * slack**2, _CLOSE_FIT / 4):
                return normal
            if misfit(self._fit_of(flow)) < _CLOSE_FIT:
                return flow
            if not np.isfinite(self._evaluated().log_densities).all():
                return flow
            return self._best_of(itertools.chain([flow], self._small_families()))
        # A large flow is a last resort, and needs enough draws for a dense matrix.
        may_flow = dimension <= min(num_draws // _DRAWS_A_DENSE_PARAMETER, _MAX_DENSE_DIMENSION)
        if may_flow and not self._affords(num_draws // 2 + 2 * cost_of_pattern(dimension)):
            return flow
        latent = self._structured() or self._unstructured()
        may_flow &= dimension <= _MAX_SPARE_FLOW_DIMENSION and self._affords(num_draws)
        if may_flow and misfit(self._fit_of(latent)) >= _CLOSE_FIT:
            return self._best_of([flow, latent])
        return latent

    @np.errstate(all="ignore")
    def without_gradients(self) -> Family:
        """Choose among the families that learn from the draws alone."""
        dimension, points = len(self._names), self._training.points
        axes = [Axes(np.eye(dimension), dimension)]
        with contextlib.suppress(np.linalg.LinAlgError):
            axes.append(independent_axes(points))
        return self._best_of(map(CurvedFamily, axes))

    def _small_families(self) -> Iterator[Family]:
        """A new family for a small posterior is offered here."""
        latent = self._structured()
        is_hierarchy = latent is not None and latent.is_hierarchy
        if latent is not None and is_hierarchy:
            yield latent
        # With too few distinct draws a covariance is singular, and these have nothing to offer.
        with contextlib.suppress(np.linalg.LinAlgError):
            for plain in map(CurvedFamily, self._axes()):
                if (family := plain.with_ridges(self._training.points)) is not None:
                    yield family
                yield plain
        if latent is not None and not is_hierarchy:
            yield latent

    def _best_of(self, families: Iterable[Family]) -> Family:
        others = iter(families)
        best = next(others)
        for other in others:
            with contextlib.suppress(np.linalg.LinAlgError):
                if improves_on(*(self._fit_of(x).ratios[0] for x in (other, best))):
                    best = other
                    if misfit(self._fit_of(best)) < _END_OF_SEARCH:
                        break
        return best

    def _structured(self) -> LatentFamily | None:
        dimension = len(self._names)
        if dimension <= 2 or not self._affords(cost_of_pattern(dimension)):
            return None
        training = self._training
        pattern = find_pattern(self._probe, training)
        return pattern and LatentFamily.following(pattern, training, self._names)

    def _unstructured(self) -> LatentFamily:
        affordable = self._affords(cost_of_pattern(len(self._names)) // 2)
        left = self._allowance - self._probe.num_gradients if affordable else 0
        return LatentFamily.unstructured(self._training, self._names, left)

    def _axes(self) -> Iterator[Axes]:
        dimension, training = len(self._names), self._training
        yield Axes(np.eye(dimension), dimension)
        affordable = dimension > 1 and self._affords(cost_of_bending_axes(dimension))
        if affordable and (axes := bending_axes(self._probe, training)):
            yield axes

    def _affords(self, num_gradients: int) -> bool:
        is_within = 0 < self._allowance >= self._probe.num_gradients + num_gradients
        return is_within and bool(self._evaluated().has_gradients)

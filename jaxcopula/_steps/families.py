"""The families beyond the copula flow, and the choice among fits by draws they have not seen."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._densities.transport import Transport
from jaxcopula._fitting.curved import CurvedFit, fit_curved
from jaxcopula._fitting.latent import LatentFit, fit_structured, fit_unstructured
from jaxcopula._fitting.training import fit_flow
from jaxcopula._fitting.whitening import log_ratios, whitened
from jaxcopula._numerics.staging import is_eager
from jaxcopula._structure.axes import Axes, bending_axes, cost_of_bending_axes, stiff_axes
from jaxcopula._structure.description import describe_pattern, list_sites
from jaxcopula._structure.pattern import Pattern, cost_of_pattern, find_pattern
from jaxcopula._structure.probe import Probe, Sample

# Below this variance of log f - log q, the default proposals give an error under 0.01.
_CLOSE_FIT = 1.0
_END_OF_SEARCH = 2.5  # once a family has gained on the first, another seldom gains more
_WORTHWHILE_GAIN = 0.1  # in nats of divergence
_HUGE = 1e30
_NOT_LOOKED_FOR = (
    "Structure was not looked for, so the proposal ignores most correlations. Looking needs "
    "gradients, a call outside jit and vmap, and a large enough num_proposals."
)


class Candidate(NamedTuple):
    transport: Any  # a `Transport`, or a `Mixture`, which cannot be annealed
    ratios: Any  # log f - log q at the held-out draws
    found: str = ""  # in words
    shared: Any = ()  # the parameters that the others depend on


class Search:
    """Fits each family to `training`, within a budget of gradients, and scores it on `held_out`."""

    def __init__(
        self, probe: Probe, names: Sequence[str], training: Sample, held_out: Sample, budget: int
    ) -> None:
        self._probe, self._names, self._budget = probe, names, budget
        self._training, self._held_out, self._has_gradients = training, held_out, False
        if budget:
            usable = np.isfinite(training.gradients).all(axis=1)
            self._has_gradients = bool(usable.mean() > 0.9)
            if self._has_gradients and not usable.all():
                self._training = Sample(*(values[usable] for values in training))

    def affords(self, num_gradients: int) -> bool:
        return self._has_gradients and self._probe.num_gradients + num_gradients <= self._budget

    def small_families(self) -> Iterator[Candidate]:
        pattern = self._pattern()
        if pattern and len(pattern.shared):
            yield self._structured(pattern)
        # With too few distinct draws a covariance is singular, and these have nothing to offer.
        with contextlib.suppress(np.linalg.LinAlgError):
            yield from self._curved_families()
        if pattern and not len(pattern.shared):
            yield self._structured(pattern)

    def large_family(self) -> Candidate:
        pattern = self._pattern()
        return self._structured(pattern) if pattern else self._unstructured()

    def _curved_families(self) -> Iterator[Candidate]:
        ridged: list[tuple[Candidate, CurvedFit]] = []
        for axes, words in self._axes():
            for fit in fit_curved(self._training, axes):
                ridges = f", after straightening {fit.num_ridges} ridges" * bool(fit.num_ridges)
                found = f"A copula with free margins was fitted{words}{ridges}."
                candidate = self._scored(fit.transport, found)
                ridged += [(candidate, fit)] * bool(fit.num_ridges)
                yield candidate
        if ridged:
            best = best_of(candidate for candidate, _ in ridged)
            yield self._straightened_flow(next(fit for x, fit in ridged if x is best))

    def _pattern(self) -> Pattern | None:
        dimension = len(self._names)
        worthwhile = dimension > 2 and self.affords(cost_of_pattern(dimension))
        return find_pattern(self._probe, self._training) if worthwhile else None

    def _structured(self, pattern: Pattern) -> Candidate:
        fit = fit_structured(self._probe, self._training, pattern, self._names)
        return self._latent(fit, describe_pattern(pattern, self._names))

    def _unstructured(self) -> Candidate:
        affordable = self.affords(cost_of_pattern(len(self._names)) // 2)
        left = affordable * (self._budget - self._probe.num_gradients)
        fit = fit_unstructured(self._probe, self._training, self._names, left)
        if not affordable:
            return self._latent(fit, _NOT_LOOKED_FOR)
        given = list_sites(fit.shared, self._names)
        found = (
            f"The Hessian is not sparse, so the proposal follows its eigenvectors, given {given}."
        )
        return self._latent(fit, found)

    def _axes(self) -> Iterator[tuple[Axes, str]]:
        dimension = len(self._names)
        yield Axes(np.eye(dimension), dimension), ""
        if dimension == 1 or not self._has_gradients:
            return
        affordable = self.affords(cost_of_bending_axes(dimension))
        if affordable and (axes := bending_axes(self._probe, self._training)):
            yield axes, " in the axes along which the density bends"
        yield stiff_axes(self._training), " in the principal axes of the gradients"

    def _straightened_flow(self, fit: CurvedFit) -> Candidate:
        samples = (whitened(fit.straightening, x) for x in (self._training, self._held_out))
        flow = fit_flow(*samples).flow
        found = f"The copula flow was fitted after straightening {fit.num_ridges} ridges."
        return self._scored(Transport(fit.straightening, fit.transport.origin, flow), found)

    def _latent(self, fit: LatentFit, found: str) -> Candidate:
        trained = self._scored(fit.trained, found, fit.shared)
        if not is_eager(trained.ratios) or is_close(trained, _END_OF_SEARCH):
            return trained
        return best_of([trained, self._scored(fit.untrained, found, fit.shared)])

    def _scored(self, transport: Transport, found: str, shared: Any = ()) -> Candidate:
        ratios = log_ratios(transport, self._held_out.points, self._held_out.log_densities)
        return Candidate(transport, ratios, found, shared)


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    """Stop at one that is close enough. Far outliers count little, as they do in the bridge."""
    others = iter(candidates)
    best = next(others)
    for other in others:
        gains = _finite_ratios(best) - _finite_ratios(other)
        reach = 20 + np.abs(np.median(gains))
        if np.mean(np.clip(gains, -reach, reach)) > _WORTHWHILE_GAIN:
            best = other
            if is_close(best, _END_OF_SEARCH):
                break
    return best


def is_close(candidate: Candidate, variance: float = _CLOSE_FIT) -> bool:
    return misfit(candidate) < variance


def misfit(candidate: Candidate) -> float:
    """The variance of log f - log q, in which far outliers count little."""
    ratios = _finite_ratios(candidate)
    centre = np.median(ratios)
    return float(np.var(np.clip(ratios - centre, -4, 4))) if centre < _HUGE else np.inf


def _finite_ratios(candidate: Candidate) -> np.ndarray:
    return np.clip(np.nan_to_num(np.asarray(candidate.ratios, float), nan=_HUGE), -_HUGE, _HUGE)

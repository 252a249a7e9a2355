"""Deciding whether a posterior is a funnel whose neck must be followed."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import evaluate_rows
from jaxcopula._pipeline.neck import Funnel
from jaxcopula._runtime import loops
from jaxcopula._structure.description import list_sites
from jaxcopula._structure.funnels.collapsed import Collapsed, collapse
from jaxcopula._structure.funnels.detection import find_hierarchy
from jaxcopula._structure.probe import Probe

_ROWS_JUDGED, _ROW_ELEMENTS = 512, 2**22
_STEEPER = 0.3  # in the log of the squared gradient
_DEPTHS = 3.5 * np.array([[0, -1, -2, -3], [0, 1, 2, 3]])  # on the log scale
_STEEPEST_PRIOR = 3.5  # the power of a scale at which its prior closes the neck
_PROFILE_STEPS = np.linspace(-1, 1, 32)
_PROFILE_REACH = 12.0
_MARGIN = 0.75  # deviations past the draws, where an ordinary tail has died away and a neck has not
_CORRECTION_GOAL, _CORRECTION_DRAWS, _CORRECTION_GRADIENTS = 0.003, 2048, 2_000_000


class Suspect(NamedTuple):
    """A hierarchy, which may or may not hide mass in a neck."""

    funnel: Funnel
    has_one_mode: bool  # in its latent variables, without which it cannot be collapsed
    is_bottomless: bool  # whether the density keeps rising as some scale shrinks
    is_open: bool  # whether the prior lets mass far down there, as a half-normal scale does
    share_missed: float  # roughly, by the rows, if they are draws from the posterior


@np.errstate(all="ignore")
def steepens_upward(probe: Probe, chains: Any) -> bool:
    """Say whether the highest draws are also the steepest. In one smooth peak it is the reverse."""
    rows = _thinned(chains)
    _, heights, gradients = probe.sample(rows)
    steepness = np.log(np.sum((gradients * np.std(rows, axis=0)) ** 2, axis=1))
    highest = steepness[np.argsort(-heights)[: len(rows) // 16]]
    return bool(np.median(highest) > np.median(steepness) + _STEEPER)


@np.errstate(all="ignore")
def examine(probe: Probe, posterior: Posterior, draws: Any) -> Suspect | None:
    """`draws` are from the posterior, or else from the prior."""
    rows, names = _thinned(draws), posterior.coordinates.names
    if (hierarchy := find_hierarchy(probe, names, rows)) is None:
        return None
    collapsed, has_one_mode = collapse(posterior.target, hierarchy, rows)
    shared = np.asarray(draws).reshape(-1, len(names))[:, hierarchy.shared]
    shared = shared[np.isfinite(shared).all(axis=1)]
    centre = np.median(shared, axis=0)

    moved = centre + _DEPTHS[..., None, None] * np.eye(len(centre))
    volumes, heights, converged = _along(collapsed, moved)
    narrows = np.diff(volumes, axis=1) < -1
    deeper = narrows & (np.diff(heights, axis=1) > -1) & converged[:, 1:]
    # The last depth may be past what the dtype can resolve.
    opens = deeper & (np.diff(heights + volumes, axis=1) > -_STEEPEST_PRIOR * _DEPTHS[1, 1])
    is_bottomless, is_open = (
        bool(np.any(x[:, 2] | (x[:, 1] & ~converged[:, 3]))) for x in (deeper, opens)
    )
    is_scale = np.any(np.abs(volumes[:, 1] - volumes[:, 0]) > 1, axis=0)
    text = (
        f"Given {list_sites(hierarchy.shared, names)}, the {len(hierarchy.latent):,} latent "
        f"variables ({list_sites(hierarchy.latent, names)}) were integrated out, which follows the "
        "neck of their funnel to any depth."
    )
    count = min(_CORRECTION_DRAWS, max(2**24 // len(names) // 128, 2) * 128)
    funnel = Funnel(
        hierarchy,
        is_scale,
        _is_normal(collapsed, shared),
        text,
        _CORRECTION_GOAL,
        count,
        _CORRECTION_GRADIENTS,
    )
    missed = _share_beyond(collapsed, shared, np.flatnonzero(is_scale))
    return Suspect(funnel, bool(has_one_mode), is_bottomless, is_open, missed)


def _is_normal(collapsed: Collapsed, shared: np.ndarray) -> bool:
    """Say whether the first step of Newton's method is exact, even from far away."""
    size = max(collapsed.chunk_size, 16)
    rows = shared[np.arange(size) * len(shared) // size].astype(collapsed.means.dtype)
    start = np.asarray(collapsed.means) + 4 * np.asarray(collapsed.widths)
    far = dataclasses.replace(collapsed, means=start, is_normal=True)
    one, all_steps = (jax.device_get(x.conditionals(rows)) for x in (far, collapsed))
    gaps = np.abs(one.means - all_steps.means) * all_steps.factor.pivots**0.5
    gaps += np.abs(np.log(one.factor.pivots / all_steps.factor.pivots))
    return bool(np.quantile(gaps.max(axis=0), 0.75) < np.finfo(rows.dtype).eps ** 0.5 * 10)


def _share_beyond(collapsed: Collapsed, shared: np.ndarray, scales: np.ndarray) -> float:
    """Integrate the collapsed density along each scale, with the rest following by regression."""
    if not len(scales):
        return 0.0
    centre, covariance = np.median(shared, axis=0), np.atleast_2d(np.cov(shared.T))
    spreads = np.sqrt(np.diag(covariance))[scales]
    angles = np.arcsinh(_PROFILE_REACH / spreads) * _PROFILE_STEPS[:, None]
    offsets = spreads * np.sinh(angles)
    points = centre + offsets[..., None] * covariance[scales] / spreads[:, None] ** 2
    volumes, heights, _ = _along(collapsed, points)
    logs = np.nan_to_num(heights + volumes + np.log(np.cosh(angles)), nan=-np.inf, neginf=-np.inf)
    masses, places = np.exp(logs - np.max(logs, axis=0)), centre[scales] + offsets
    low, high = shared.min(axis=0)[scales], shared.max(axis=0)[scales]
    beyond = (places < low - _MARGIN * spreads) | (places > high + _MARGIN * spreads)
    return float(np.nansum(np.sum(masses * beyond, axis=0) / np.sum(masses, axis=0)))


def _along(collapsed: Collapsed, shared: np.ndarray) -> list[np.ndarray]:
    """Return each conditional normal's log volume, the height of its mean, and if it converged."""

    def measure(collapsed: Collapsed, shared: Any) -> tuple[Any, ...]:
        fitted = collapsed.conditionals(shared)
        points = np.concatenate([shared, np.asarray(fitted.means).T], axis=1)
        heights = evaluate_rows(collapsed.whole, points[:, collapsed.hierarchy.undo], False)[0]
        return (
            -np.sum(np.log(np.asarray(fitted.factor.pivots)), axis=0) / 2,
            heights,
            fitted.converged,
        )

    rows = shared.reshape(-1, shared.shape[-1]).astype(collapsed.means.dtype)
    found = loops.in_chunks(measure, collapsed, rows, max(collapsed.chunk_size, 16))
    return [values.reshape(shared.shape[:-1]) for values in found]


def _thinned(draws: Any) -> np.ndarray:
    rows = np.asarray(draws).reshape(-1, draws.shape[-1])
    count = min(len(rows), _ROWS_JUDGED, max(_ROW_ELEMENTS // rows.shape[1], 64))
    return rows[np.arange(count) * len(rows) // count]

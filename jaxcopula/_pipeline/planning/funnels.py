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
from jaxcopula._structure.funnels.correction import SAFE_MARGIN
from jaxcopula._structure.funnels.detection import find_hierarchy
from jaxcopula._structure.probe import Probe

_ROWS_JUDGED, _ROW_ELEMENTS = 512, 2**22
_STEEPER = 0.3  # in the log of the squared gradient
_DEPTHS = 3.5 * np.array([[0, -1, -2, -3], [0, 1, 2, 3]])  # on the log scale
_STEEPEST_PRIOR = 3.5  # the power of a scale at which its prior closes the neck
_DEPTHS_FOR_ROUNDING = np.outer([-1, 1], np.linspace(0, 1.25, 16))  # in the log of the precision
_MOST_ROUNDING = 0.002  # in a short step; the density itself is then off by about 0.1
_TAIL = 0.05  # of the draws
_PROFILE_STEPS = (np.arange(16) + 0.5) / 16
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


def _steepens_upward(probe: Probe, rows: np.ndarray) -> bool:
    """Say whether the highest draws are also the steepest. In one smooth peak it is the reverse."""
    _, heights, gradients = probe.sample(rows)
    steepness = np.log(np.sum((gradients * np.std(rows, axis=0)) ** 2, axis=1))
    highest = steepness[np.argsort(-heights)[: len(rows) // 16]]
    return bool(np.median(highest) > np.median(steepness) + _STEEPER)


@np.errstate(all="ignore")
def examine(probe: Probe, posterior: Posterior, draws: Any, is_suspected: bool) -> Suspect | None:
    """`draws` are from the posterior, or else from the prior.

    Without a suspicion, a hierarchy counts only if it has a scale that is uncertain and bottomless.
    """
    rows, names = _thinned(draws), posterior.coordinates.names
    is_suspected = is_suspected or _steepens_upward(probe, rows)
    if (hierarchy := find_hierarchy(probe, names, rows, needs_scale=not is_suspected)) is None:
        return None
    collapsed, has_one_mode = collapse(posterior.target, hierarchy, rows)
    shared = np.asarray(draws).reshape(-1, len(names))[:, hierarchy.shared]
    shared = shared[np.isfinite(shared).all(axis=1)]
    centre = np.median(shared, axis=0)

    moved = centre + _DEPTHS[..., None, None] * np.eye(len(centre))
    volumes, heights, converged, _ = _along(collapsed, moved)
    narrows = np.diff(volumes, axis=1) < -1
    deeper = narrows & (np.diff(heights, axis=1) > -1) & converged[:, 1:]
    if not (is_suspected or deeper[:, 0].any()):
        return None
    is_normal = _is_normal(collapsed, shared)
    limits = _limits(collapsed, centre, np.flatnonzero(deeper[:, 0].any(axis=0) & (not is_normal)))
    # The last depth may be past what the dtype can resolve, and rounding may hide them all.
    opens = deeper & (np.diff(heights + volumes, axis=1) > -_STEEPEST_PRIOR * _DEPTHS[1, 1])
    is_bottomless, is_open = (
        bool(np.any(x[:, 2] | (x[:, 1] & ~converged[:, 3]) | (x[:, 0] & np.isfinite(limits))))
        for x in (deeper, opens)
    )
    if not (is_suspected or is_bottomless):
        return None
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
        limits,
        is_normal,
        text,
        _CORRECTION_GOAL,
        count,
        _CORRECTION_GRADIENTS,
    )
    missed = _share_beyond(collapsed, shared, np.flatnonzero(is_scale), limits)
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


def _limits(collapsed: Collapsed, centre: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Find how far each scale can go before the density's own terms cancel and leave only rounding.

    That befalls a beta or a gamma of large shape, whose values are then wrong by any amount.
    """
    limits = np.outer([-np.inf, np.inf], np.ones(len(centre)))
    if not len(scales):
        return limits
    depths = -np.log(np.finfo(collapsed.means.dtype).eps) * _DEPTHS_FOR_ROUNDING
    moved = centre + depths[..., None, None] * np.eye(len(centre))[scales]
    roughness = _along(collapsed, moved).roughness
    for side, place in np.ndindex(2, len(scales)):
        own, column = roughness[side, :, place], scales[place]
        first = np.argmax(own > _MOST_ROUNDING)
        # A jump in the density is rough at one depth, and rounding at all that follow.
        if first and np.nanmedian(own[first:]) > _MOST_ROUNDING:
            limits[side, column] = centre[column] + depths[side, first - 1]
    return limits


def _share_beyond(
    collapsed: Collapsed, shared: np.ndarray, scales: np.ndarray, limits: np.ndarray
) -> float:
    """Integrate the collapsed density outward from both tails of each scale's draws.

    The other parameters keep their values in that tail, since they stop changing in a neck.
    """
    if not len(scales):
        return 0.0
    signs, count = np.array([-1, 1])[:, None, None], max(int(_TAIL * len(shared)), 1)
    order = np.argsort(shared[:, scales], axis=0)
    tails = shared[np.stack([order[:count], order[::-1][:count]])]  # (side, draw, scale, shared)
    own, spreads = tails[:, :, np.arange(len(scales)), scales], np.std(shared[:, scales], axis=0)
    angles = np.arcsinh(_PROFILE_REACH / spreads) * _PROFILE_STEPS[:, None]
    places = own[:, -1:] + signs * spreads * np.sinh(angles)  # (side, step, scale)
    is_moved = scales[:, None] == np.arange(shared.shape[1])
    found = _along(collapsed, np.where(is_moved, places[..., None], np.median(tails, 1)[:, None]))
    logs = found.heights + found.volumes + np.log(np.cosh(angles))
    margins = signs * (limits[:, None, scales] - places)
    logs = np.where((margins > 0) & (logs < np.inf), logs, -np.inf)
    masses = np.exp(logs - np.max(logs, axis=1, keepdims=True))
    depths = signs * (places - own[:, :1]) / spreads
    beyond = np.sum(masses * ((depths > _MARGIN) | (margins < SAFE_MARGIN)), axis=1)
    odds = np.nansum(_TAIL * beyond / np.sum(masses * (depths < _MARGIN), axis=1).clip(1e-9))
    return float(odds / (1 + odds))


class _Profile(NamedTuple):
    """Of the conditional normal at each of some values of the shared parameters."""

    volumes: np.ndarray  # logs
    heights: np.ndarray  # of the density, at its mean
    converged: np.ndarray
    roughness: np.ndarray  # how far a short step's rise is from what the gradients say, or NaN


def _along(collapsed: Collapsed, shared: np.ndarray) -> _Profile:
    def measure(collapsed: Collapsed, shared: Any) -> _Profile:
        fitted = jax.device_get(collapsed.conditionals(shared))
        offsets = np.asarray(collapsed.hierarchy.signs)[0, :, None] * fitted.factor.pivots**-0.5
        latent = [np.asarray(fitted.means + x * offsets, shared.dtype).T for x in (0, 0.1, 0.13)]
        points = np.concatenate([np.tile(shared, (3, 1)), np.concatenate(latent)], axis=1)
        points = points[:, np.asarray(collapsed.hierarchy.undo)]
        values, gradients = evaluate_rows(collapsed.whole, points, True)
        points, values, gradients = (
            x.reshape(3, len(shared), *x.shape[1:]) for x in (points, values, gradients)
        )
        steps = points[2] - points[1]
        rises = np.sum(np.where(steps == 0, 0, steps * (gradients[1] + gradients[2]) / 2), axis=1)
        gaps = np.abs(values[2] - values[1] - rises) - 16 * np.spacing(np.abs(values[0]))
        volumes = -np.sum(np.log(fitted.factor.pivots), axis=0) / 2
        return _Profile(
            volumes, values[0], fitted.converged, np.where(fitted.converged, gaps, np.nan)
        )

    rows = shared.reshape(-1, shared.shape[-1]).astype(collapsed.means.dtype)
    found = loops.in_chunks(measure, collapsed, rows, max(collapsed.chunk_size, 16))
    return _Profile(*(values.reshape(shared.shape[:-1]) for values in found))


def _thinned(draws: Any) -> np.ndarray:
    rows = np.asarray(draws).reshape(-1, draws.shape[-1])
    count = min(len(rows), _ROWS_JUDGED, max(_ROW_ELEMENTS // rows.shape[1], 64))
    return rows[np.arange(count) * len(rows) // count]

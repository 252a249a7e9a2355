"""What a collapsed density shows along its scales, at a few points. It runs on the host."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcopula._model.target import evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._structure.funnels.collapsed import Collapsed
from jaxcopula._structure.funnels.correction import SAFE_MARGIN

_DEPTHS_FOR_ROUNDING = np.outer([-1, 1], np.linspace(0, 1.25, 16))  # in the log of the precision
_MOST_ROUNDING = 0.002  # in a short step; the density itself is then off by about 0.1
_TAIL = 0.05  # of the draws
_PROFILE_STEPS = (np.arange(16) + 0.5) / 16
_PROFILE_REACH = 12.0
_MARGIN = 0.75  # deviations past the draws, where an ordinary tail has died away and a neck has not


class Profile(NamedTuple):
    """Of the conditional normal at each of some values of the shared parameters."""

    volumes: np.ndarray  # logs
    heights: np.ndarray  # of the density, at its mean
    converged: np.ndarray
    roughness: np.ndarray  # how far a short step's rise is from what the gradients say, or NaN


def profile_at(collapsed: Collapsed, shared: np.ndarray) -> Profile:
    def measure(collapsed: Collapsed, shared: Any) -> Profile:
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
        # Even across a kink, each variable's rise is between those that its two slopes would give.
        slopes = np.where(steps == 0, 0, steps * gradients[1:])
        rise, rounding = values[2] - values[1], 16 * np.spacing(np.abs(values[0]))
        gaps = np.maximum(rise - slopes.max(0).sum(1), slopes.min(0).sum(1) - rise) - rounding
        volumes = -np.sum(np.log(fitted.factor.pivots), axis=0) / 2
        return Profile(
            volumes, values[0], fitted.converged, np.where(fitted.converged, gaps, np.nan)
        )

    rows = shared.reshape(-1, shared.shape[-1]).astype(collapsed.means.dtype)
    found = loops.in_chunks(measure, collapsed, rows, max(collapsed.chunk_size, 16))
    return Profile(*(values.reshape(shared.shape[:-1]) for values in found))


def has_normal_latents(collapsed: Collapsed, shared: np.ndarray) -> bool:
    """Say whether the first step of Newton's method is exact, even from far away."""
    size = max(collapsed.chunk_size, 16)
    rows = shared[np.arange(size) * len(shared) // size].astype(collapsed.means.dtype)
    start = np.asarray(collapsed.means) + 4 * np.asarray(collapsed.widths)
    far = dataclasses.replace(collapsed, means=start, is_normal=True)
    one, all_steps = (jax.device_get(x.conditionals(rows)) for x in (far, collapsed))
    gaps = np.abs(one.means - all_steps.means) * all_steps.factor.pivots**0.5
    gaps += np.abs(np.log(one.factor.pivots / all_steps.factor.pivots))
    return bool(np.quantile(gaps.max(axis=0), 0.75) < np.finfo(rows.dtype).eps ** 0.5 * 10)


def rounding_limits(collapsed: Collapsed, centre: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Find how far each scale can go before the density's own terms cancel and leave only rounding.

    That befalls a beta or a gamma of large shape, whose values are then wrong by any amount.
    """
    limits = np.outer([-np.inf, np.inf], np.ones(len(centre)))
    if not len(scales):
        return limits
    depths = -np.log(np.finfo(collapsed.means.dtype).eps) * _DEPTHS_FOR_ROUNDING
    moved = centre + depths[..., None, None] * np.eye(len(centre))[scales]
    roughness = profile_at(collapsed, moved).roughness
    for side, place in np.ndindex(2, len(scales)):
        own, column = roughness[side, :, place], scales[place]
        first = np.argmax(own > _MOST_ROUNDING)
        # A jump in the density is rough at one depth, and rounding at the next few too.
        if first and np.nanmedian(own[first : first + 5]) > _MOST_ROUNDING:
            limits[side, column] = centre[column] + depths[side, first - 1]
    return limits


def share_beyond(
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
    found = profile_at(
        collapsed, np.where(is_moved, places[..., None], np.median(tails, 1)[:, None])
    )
    logs = found.heights + found.volumes + np.log(np.cosh(angles))
    margins = signs * (limits[:, None, scales] - places)
    logs = np.where((margins > 0) & (logs < np.inf), logs, -np.inf)
    masses = np.exp(logs - np.max(logs, axis=1, keepdims=True))
    depths = signs * (places - own[:, :1]) / spreads
    beyond = np.sum(masses * ((depths > _MARGIN) | (margins < SAFE_MARGIN)), axis=1)
    odds = np.nansum(_TAIL * beyond / np.sum(masses * (depths < _MARGIN), axis=1).clip(1e-9))
    return float(odds / (1 + odds))

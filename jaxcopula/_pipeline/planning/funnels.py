"""Deciding whether a posterior is a funnel whose neck must be followed."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import evaluate_rows
from jaxcopula._pipeline.neck import Funnel
from jaxcopula._structure.description import list_sites
from jaxcopula._structure.differences import Differenced
from jaxcopula._structure.funnels.collapsed import collapse, collapse_roughly
from jaxcopula._structure.funnels.detection import find_hierarchy
from jaxcopula._structure.funnels.profiles import (
    has_normal_latents,
    profile_at,
    rounding_limits,
    share_beyond,
)
from jaxcopula._structure.modes.search import Effort, Search
from jaxcopula._structure.probe import Probe

_ROWS_JUDGED, _ROW_ELEMENTS = 512, 2**22
_STEEPER = 0.3  # in the log of the squared gradient
_DEPTHS = 3.5 * np.array([[0, -1, -2, -3], [0, 1, 2, 3]])  # on the log scale
_STEEPEST_PRIOR = 3.5  # the power of a scale at which its prior closes the neck
_HIGHEST_PEAK = 1.5  # above the draws, for each parameter: a normal has a half, and a kink 1
_LONG_NECK = 2.0  # on the log scale, from the middle of the draws to their end
_FOR_CLIMBING = 6000  # evaluations of the collapsed density
LEAST_SPARSITY = 3  # for latent variables to be cheap to integrate out
_MOST_LEFT_OUT = 0.0075  # of the mass
_CORRECTION_GOAL, _CORRECTION_DRAWS, _CORRECTION_GRADIENTS = 0.003, 2048, 2_000_000


class Suspect(NamedTuple):
    """A hierarchy, which may or may not hide mass in a neck."""

    funnel: Funnel
    has_one_mode: bool  # in its latent variables, without which it cannot be collapsed
    is_bottomless: bool  # whether the density keeps rising as some scale shrinks
    is_open: bool  # whether the prior lets mass far down there, as a half-normal scale does
    share_missed: float  # roughly, by the rows, if they are draws from the posterior
    is_hidden: bool  # whether an estimate from them would lack too much of the neck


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
    is_dense = posterior.draws is None and hierarchy.sparsity < LEAST_SPARSITY
    if is_dense and find_hierarchy(probe, names, rows, needs_scale=True) is None:
        return None  # as for the slopes of a regression
    shared = np.asarray(draws).reshape(-1, len(names))[:, hierarchy.shared]
    shared = shared[np.isfinite(shared).all(axis=1)]
    centre = np.median(shared, axis=0)

    moved = centre + _DEPTHS[..., None, None] * np.eye(len(centre))
    if not is_suspected:
        rough = profile_at(collapse_roughly(posterior.target, hierarchy, rows), moved[:, :2])
        # In a neck the density gains what the volume loses, but for the prior of the scale.
        losses, gains = -np.diff(rough.volumes, axis=1), np.diff(rough.heights, axis=1)
        if not np.any((losses > 1) & (gains > losses / 2 - _DEPTHS[1, 1])):
            return None
    collapsed, has_one_mode = collapse(posterior.target, hierarchy, rows)
    volumes, heights, converged, _ = profile_at(collapsed, moved)
    rises = (np.diff(volumes, axis=1) < -1) & (np.diff(heights, axis=1) > -1)
    deeper = rises & converged[:, 1:]
    is_normal = has_normal_latents(collapsed, shared)
    limits = rounding_limits(
        collapsed, centre, np.flatnonzero(deeper[:, 0].any(axis=0) & (not is_normal))
    )
    # The last depth may be past what the dtype can resolve, and rounding may hide them all.
    opens = deeper & (np.diff(heights + volumes, axis=1) > -_STEEPEST_PRIOR * _DEPTHS[1, 1])
    is_bottomless, is_open = (
        bool(np.any(x[:, 2] | (x[:, 1] & ~converged[:, 3]) | (x[:, 0] & np.isfinite(limits))))
        for x in (deeper, opens)
    )
    # At a kink, as in a lasso, Newton's method fails, and only the draws show how long the neck is.
    top = np.median(probe.sample(rows[::8]).log_densities) + _HIGHEST_PEAK * len(names)
    is_neck = (
        rises[:, 0] & (heights[:, 1] > top) & (np.diff(heights + volumes / 2, axis=1)[:, 0] > 0)
    )
    lengths = np.abs(np.quantile(shared, [0.001, 0.999], axis=0) - centre)
    is_unmeasurable = bool(
        np.any(is_neck & ~converged[:, 1:3].all(axis=1) & (lengths > _LONG_NECK))
    )
    is_bottomless |= is_unmeasurable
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
        Effort.first(len(centre), _FOR_CLIMBING),
    )
    missed = share_beyond(collapsed, shared, np.flatnonzero(is_scale), limits)
    is_hidden = is_unmeasurable or (is_bottomless and missed > _MOST_LEFT_OUT)
    return Suspect(funnel, bool(has_one_mode), is_bottomless, is_open, missed, is_hidden)


def sparsity(probe: Probe, posterior: Posterior, draws: Any) -> float:
    hierarchy = find_hierarchy(probe, posterior.coordinates.names, _thinned(draws), False)
    return 0.0 if hierarchy is None else hierarchy.sparsity


def hides_a_neck(posterior: Posterior, draws: Any, found: Search) -> tuple[bool, int]:
    """Examine a density that has no gradient, if climbs from its draws rose as they do in a neck.

    Differences are too costly to follow the neck with. Also return the cost in evaluations.
    """
    rows = _thinned(draws)
    heights = evaluate_rows(posterior.target, rows[::8], False)[0]
    reached = np.asarray(found.climbs.ends.log_densities)[found.from_draws]
    if not np.max(reached) > np.max(heights) + _HIGHEST_PEAK * rows.shape[1]:
        return False, len(heights)
    probe = Probe(Differenced(posterior.target, np.std(rows, axis=0), is_central=True))
    suspect = examine(probe, dataclasses.replace(posterior, target=probe.target), draws, True)
    return bool(suspect and suspect.is_hidden), probe.num_gradients * (2 * rows.shape[1] + 1)


def _thinned(draws: Any) -> np.ndarray:
    rows = np.asarray(draws).reshape(-1, draws.shape[-1])
    count = min(len(rows), _ROWS_JUDGED, max(_ROW_ELEMENTS // rows.shape[1], 64))
    return rows[np.arange(count) * len(rows) // count]

"""What one posterior's draws say of another density: their weights, and the mass beyond them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import Coordinates
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._model.weights import effective_count, systematic
from jaxcopula._runtime import loops
from jaxcopula._runtime.staging import lightly_compiled

_LEAST_EFFECTIVE_SHARE = 0.4
_HEAVIEST_SHARE = 0.01  # of all the weight, on one draw
_MOST_BEYOND = 0.003  # of the mass, past the ends of the draws in one coordinate
_NEAREST, _FARTHEST = 0.05, 500.0  # in the draws' deviations
_FEWEST_PROBES, _PROBES_A_PARAMETER, _MOST_PROBE_ELEMENTS = 2048, 16, 2**24


class Reweighed(NamedTuple):
    """The draws, in the other density's flat coordinates."""

    chains: np.ndarray  # (chain, draw, dimension); not finite outside its bounds
    weights: np.ndarray  # (chain, draw); all zero if no draw is in its support
    reach: np.ndarray  # (dimension,): how far out it has mass that the draws lack, or 0

    @property
    def inside(self) -> np.ndarray:
        return self.chains[np.isfinite(self.chains).all(axis=-1)]

    @property
    def effective_share(self) -> float:
        return float(effective_count(self.weights) / self.weights.size) if self.weights.any() else 0

    @property
    def is_near(self) -> bool:
        """Whether resampling within each chain gives draws from the other density."""
        totals, count = self.weights.sum(axis=1), self.weights.size
        return bool(
            self.effective_share >= _LEAST_EFFECTIVE_SHARE
            and self.weights.max() <= max(_HEAVIEST_SHARE, 10 / count) * totals.sum()
            and totals.max() < 2 * totals.min()
            and not self.reach.any()
        )

    def resampled(self) -> np.ndarray:
        """Each draw stays in its chain, so that a fit to one half has still not seen the other."""
        pairs = zip(self.chains, self.weights, strict=True)
        return np.stack([chain[systematic(weights, len(chain))] for chain, weights in pairs])


@np.errstate(all="ignore")
def reweigh(
    rng: np.random.Generator,
    base: Posterior,
    log_densities: np.ndarray,
    other: Posterior,
) -> Reweighed:
    """`log_densities` are the base's, at its draws."""
    chains = np.asarray(base.draws)
    rows, log_slopes = chains.reshape(-1, chains.shape[-1]), 0.0
    if not are_equal(base.coordinates, other.coordinates):
        pair = base.coordinates, other.coordinates
        rows, log_slopes = loops.in_chunks(_converted, pair, rows, min(len(rows), 1024))
    inside = np.isfinite(rows).all(axis=1)
    values = np.full(len(rows), -np.inf)
    values[inside] = evaluate_rows(other.target, rows[inside], False)[0]
    logs = np.nan_to_num(values + log_slopes - log_densities, nan=-np.inf, neginf=-np.inf)
    weights = np.nan_to_num(np.exp(logs - np.max(logs)))
    reach = np.zeros(rows.shape[1])
    if weights.any():
        chosen = np.asarray(systematic(weights, len(rows)))
        look = functools.partial(
            _reach, rng, other.target, rows[inside], rows[chosen], values[chosen]
        )
        reach = look(np.arange(len(reach)))
        if reach.any():  # among many coordinates, some seem to by chance
            reach = look(np.flatnonzero(reach))
    return Reweighed(rows.reshape(chains.shape), weights.reshape(chains.shape[:2]), reach)


def are_equal(first: Any, second: Any) -> bool:
    flat: Any = jax.tree.flatten(first), jax.tree.flatten(second)
    leaves, structures = zip(*flat, strict=True)
    return structures[0] == structures[1] and all(map(np.array_equal, *leaves))


@lightly_compiled
def _converted(pair: tuple[Coordinates, Coordinates], rows: Array) -> tuple[Array, Array]:
    """The rows in the second coordinates, and the log Jacobian of that change."""
    positions, log_jacobians = jax.vmap(pair[0].constrain)(rows)
    # The two may hold the same arrays in containers of different kinds.
    template = jax.eval_shape(pair[1].constrain, rows[0])[0]
    positions = jax.tree.unflatten(jax.tree.structure(template), jax.tree.leaves(positions))
    converted = jax.vmap(pair[1].unconstrain)(positions).astype(rows.dtype)
    return converted, log_jacobians - jax.vmap(pair[1].constrain)(converted)[1]


def _reach(
    rng: np.random.Generator,
    target: Target,
    seen: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    tried: np.ndarray,
) -> np.ndarray:
    """Weights cannot show mass where there is no draw, such as a plateau that a prior hid.

    So one coordinate of a draw at a time is moved past the ends of all that were `seen`. The ratio
    of the densities, as an importance weight, then gives the mass out there.
    """
    dimension = rows.shape[1]
    count = max(
        _FEWEST_PROBES, min(_PROBES_A_PARAMETER * len(tried), _MOST_PROBE_ELEMENTS // dimension)
    )
    picks, places = rng.integers(len(rows), size=count), np.arange(count)
    columns, points = tried[places % len(tried)], rows[picks]
    centre, spread, low, high = (
        x(seen, axis=0)[columns] for x in (np.mean, np.std, np.min, np.max)
    )
    span = math.log(_FARTHEST / _NEAREST)
    distances = _NEAREST * np.exp(span * rng.random(count))
    old, upward = points[places, columns], rng.random(count) < 0.5
    points[places, columns] = np.where(upward, high + distances * spread, low - distances * spread)
    log_ratios = (
        evaluate_rows(target, points, False)[0] - values[picks] - ((old - centre) / spread) ** 2 / 2
    )
    masses = (
        np.nan_to_num(np.exp(np.minimum(log_ratios, 100))) * distances * span * (2 / np.pi) ** 0.5
    )
    totals = np.bincount(columns, masses, dimension)
    is_heavy = totals > max(_MOST_BEYOND, 12 / len(seen)) * np.bincount(
        columns, minlength=dimension
    )
    moments = np.bincount(columns, masses * np.abs(points[places, columns] - centre), dimension)
    return np.where(is_heavy, moments / totals, 0)

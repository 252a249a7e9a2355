"""How fast the exponent b rises along the way, and how far a move goes at each b."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

NUM_KNOTS = 33
LONGEST = (1.5, 1.5)  # a leapfrog step, and a whole move; a quarter turn draws afresh from the fit
_FIRST_LENGTHS = (0.5, 1.5)
_EVEN_SHARE = 0.1  # of the levels keep the pilot's spacing, in case it misjudged a stretch


class Path(NamedTuple):
    places: Array  # (knot,), from 0 to 1: levels are evenly spaced in this
    exponents: Array
    log_lengths: Array  # (knot, 2): of a leapfrog step and of a whole move, as angles

    def exponent(self, place: Array) -> Array:
        return jnp.interp(place, self.places, self.exponents)

    def log_length(self, place: Array) -> Array:
        return jnp.stack([jnp.interp(place, self.places, x) for x in self.log_lengths.T], axis=-1)


class Profile(NamedTuple):
    """What a pilot saw at each (direction, knot), or NaN where it did not stop."""

    spreads: Array  # of log f - log q
    log_lengths: Array


def pilot_path(at_proposals: Array, at_draws: Array) -> Path:
    """Logistic in b, so that it creeps at an end where log f - log q is widely spread."""
    places = jnp.linspace(0, 1, NUM_KNOTS, dtype=at_draws.dtype)
    start = 1.5 + jnp.log1p(3 * jnp.fmin(_spread(at_proposals), 1e12))
    end = 1.5 + jnp.log1p(3 * jnp.fmin(_spread(at_draws), 1e3))
    curve = jax.nn.sigmoid(places * (start + end) - start)
    exponents = (curve - curve[0]) / (curve[-1] - curve[0])
    return Path(
        places,
        exponents,
        jnp.log(jnp.full((NUM_KNOTS, 2), jnp.array(_FIRST_LENGTHS), places.dtype)),
    )


def tuned_path(pilot: Path, profile: Profile) -> tuple[Path, Array]:
    """Space the levels so that each adds the same variance. Also return the path's length.

    With T levels and perfect moves, a particle's log weight has the variance length^2 / T.
    """
    spreads = _smoothed(jnp.nanmean(jnp.log(profile.spreads + 1e-30), axis=0))
    pieces = jnp.diff(pilot.exponents) * jnp.exp((spreads[1:] + spreads[:-1]) / 2)
    lengths = jnp.cumsum(jnp.pad(jnp.nan_to_num(pieces, posinf=0) + 1e-20, (1, 0)))
    places = _EVEN_SHARE * pilot.places + (1 - _EVEN_SHARE) * lengths / lengths[-1]
    log_lengths = _smoothed(jnp.nanmin(profile.log_lengths, axis=0))
    return Path(places / places[-1], pilot.exponents, log_lengths), lengths[-1]


def core_spread(ratios: Array) -> Array:
    """A standard deviation without far values, so that no straggler stretches the whole path."""
    finite = jnp.isfinite(ratios)
    distances = jnp.abs(ratios - jnp.mean(ratios, axis=-1, where=finite, keepdims=True))
    near = distances <= 4 * _spread(ratios)[..., None]
    return _spread(jnp.where(near, ratios, jnp.nan))


def _spread(ratios: Array) -> Array:
    """The standard deviation of the finite values along the last axis, were they normal."""
    finite = jnp.isfinite(ratios)
    centre = jnp.mean(ratios, axis=-1, where=finite, keepdims=True)
    return 1.25 * jnp.mean(jnp.abs(ratios - centre), axis=-1, where=finite)


def _smoothed(values: Array) -> Array:
    padded = jnp.concatenate([values[:1], values, values[-1:]])
    return (padded[:-2] + values + padded[2:]) / 3

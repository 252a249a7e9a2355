"""Gathering all the copies of a mode into one, without changing the integral.

Each stage is a random rule that sends a point to one of its G images, and that does not depend on
which image it is given. If P(x) is the chance that it picks x itself, then f(x) G P(x) has the
integral of f, and the rule turns draws from any of the copies into draws from it. Where copies
are far apart P is 0 or 1, which adds log G. Where they coincide P is 1 / G, which adds nothing.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcopula._numerics.staging import pytree_dataclass
from jaxcopula._posterior.coordinates import Coordinates
from jaxcopula._posterior.target import SumOfTargets, Target
from jaxcopula._symmetry.moves import entries_of


class Labeller(NamedTuple):
    """Each slot in turn picks one of the components that are left, by how well it suits them.

    That is a distribution over all K! orders whose terms cost K squared.
    """

    columns: Any  # (slot, feature): the entries that describe the component in each slot
    unsigned: Any  # (feature,): whether a later stage flips its sign, which is then ignored
    logged: Any  # (feature,)
    means: Any  # (slot, feature)
    scales: Any

    def features(self, entries: Any, arrays: Any = np) -> Any:
        values = entries[..., self.columns]
        values = arrays.where(self.unsigned, arrays.abs(values), values)
        positive = arrays.maximum(arrays.where(self.logged, values, 1), 1e-30)
        return arrays.where(self.logged, arrays.log(positive), values)

    def affinities(self, features: Any, arrays: Any = np) -> Any:
        """(..., component, slot): the log chance that a component belongs in a slot."""
        standard = (features[..., :, None, :] - self.means) / self.scales
        scores = -arrays.sum(standard**2 / 2 + arrays.log(self.scales), axis=-1)
        return (special if arrays is np else jax.nn).log_softmax(scores, axis=-1)

    def log_weight(self, entries: Array) -> Array:
        count = len(self.columns)
        scores = self.affinities(self.features(entries, jnp), jnp)
        left = jnp.where(np.tri(count, dtype=bool), scores, -jnp.inf)
        return jnp.sum(jnp.diagonal(jax.nn.log_softmax(left, axis=0))) + math.lgamma(count + 1)

    def choose(self, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(row, slot): the component that each slot picks."""
        scores = np.nan_to_num(self.affinities(features).astype(float))
        scores += rng.gumbel(size=scores.shape)
        picks, rows = [], np.arange(len(scores))
        for slot in range(len(self.columns)):
            picks.append(np.nanargmax(scores[:, :, slot], axis=1))
            scores[rows, picks[-1]] = np.nan
        return np.stack(picks, axis=1)


@pytree_dataclass
class Fold:
    """Labels are settled first, and then signs. No stage changes the chances of an earlier one."""

    coordinates: Coordinates
    labellers: tuple[Labeller, ...]
    directions: Any  # (mirror, dimension): the log odds of keeping a sign are linear in a point

    @property
    def batch_size(self) -> None:
        return None

    def __call__(self, flat: Array) -> Array:
        """log(G P(flat))."""
        total = jnp.sum(math.log(2) + jax.nn.log_sigmoid(self.directions @ flat))
        if self.labellers:
            entries, _ = entries_of(self.coordinates, flat)
            total += sum(labeller.log_weight(entries) for labeller in self.labellers)
        return total.astype(flat.dtype)

    def applied_to(self, target: Target) -> Target:
        return SumOfTargets(target, self)

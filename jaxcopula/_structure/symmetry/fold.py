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

from jaxcopula._model.coordinates import Coordinates
from jaxcopula._runtime.staging import pytree_dataclass
from jaxcopula._structure.symmetry.moves import entries_of


class Labeller(NamedTuple):
    """Each slot in turn picks one of the components that are left, by how well it suits them.

    That is a distribution over all K! orders whose terms cost K squared.
    """

    order: Any  # (slot,): the label of each slot
    columns: Any  # (slot, feature): the entries that describe the component in each slot
    unsigned: Any  # (feature,): whether a later stage flips its sign, which is then ignored
    logged: Any  # (feature,)
    means: Any  # (slot, feature)
    scales: Any

    def features(self, entries: Array) -> Array:
        values = entries[..., self.columns]
        values = jnp.where(self.unsigned, jnp.abs(values), values)
        positive = jnp.maximum(jnp.where(self.logged, values, 1), 1e-30)
        return jnp.where(self.logged, jnp.log(positive), values)

    def affinities(self, features: Array) -> Array:
        """Return, by (..., component, slot), the log chance that a component belongs in a slot."""
        standard = (features[..., :, None, :] - self.means) / self.scales
        scores = -jnp.sum(standard**2 / 2 + jnp.log(self.scales), axis=-1)
        return jax.nn.log_softmax(scores, axis=-1)

    def log_weight(self, entries: Array) -> Array:
        count = len(self.columns)
        scores = self.affinities(self.features(entries))
        left = jnp.where(np.tri(count, dtype=bool), scores, -jnp.inf)
        return jnp.sum(jnp.diagonal(jax.nn.log_softmax(left, axis=0))) + math.lgamma(count + 1)

    def choose(self, features: Array, gumbels: Array) -> Array:
        """Return, by (row, slot), the component that each slot picks."""
        picks = []
        scores = jnp.nan_to_num(self.affinities(features), neginf=-1e30)
        for slot in range(len(self.columns)):
            best = jnp.max(scores[:, :, slot], axis=1, keepdims=True)  # or rounding hides the noise
            picks.append(jnp.argmax(scores[:, :, slot] - best + gumbels[:, :, slot], axis=1))
            taken = np.arange(len(self.columns)) == picks[-1][:, None]
            scores = jnp.where(taken[..., None], -np.inf, scores)
        return jnp.stack(picks, axis=1)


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

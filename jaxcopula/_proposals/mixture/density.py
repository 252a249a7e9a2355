"""A mixture of normals, each with a wider twin that guards its tails."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxcopula._runtime.staging import pytree_dataclass

_WIDE_SHARE = 0.08


@pytree_dataclass
class Mixture:
    log_weights: Array  # (component,): they sum to 1, and a spare component has -inf
    means: Array  # (component, dimension)
    whitenings: Array  # (component, dimension, dimension): offset @ whitening is standard normal
    colourings: Array  # their inverses
    log_volumes: Array  # the log determinants of the colourings

    @property
    def base_size(self) -> int:
        return self.means.shape[1] + 2

    @property
    def _widening(self) -> float:
        return 1 + 1.5 / math.sqrt(self.means.shape[1])

    def squared_distances(self, points: Array) -> Array:
        """(component, point)."""
        return jnp.sum(((points - self.means[:, None]) @ self.whitenings) ** 2, axis=-1)

    def component_log_probs(self, points: Array) -> Array:
        """(component, point), without the weights."""
        dimension, squares = self.means.shape[1], self.squared_distances(points)
        narrow = math.log1p(-_WIDE_SHARE) - squares / 2
        wide = math.log(_WIDE_SHARE / self._widening**dimension) - squares / (2 * self._widening**2)
        constant = self.log_volumes[:, None] + dimension * math.log(2 * math.pi) / 2
        # The exponent is bounded above, so this is safe, and quicker than logaddexp.
        return wide + jnp.log(1 + jnp.exp(narrow - wide)) - constant

    def log_prob(self, points: Array) -> Array:
        values = jax.nn.logsumexp(self.log_weights[:, None] + self.component_log_probs(points), 0)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    def sample(self, key: Array, num_draws: int) -> Array:
        return self.push(self.sample_base(key, num_draws))

    def sample_base(self, key: Array, num_draws: int) -> Array:
        """Standard normals. The sizes of the first two choose the component and its width."""
        shape = (num_draws * self.base_size,)
        return jax.random.normal(key, shape, self.means.dtype).reshape(num_draws, -1)

    def from_base(self, base: Array) -> tuple[Array, Array]:
        points = self.push(base)
        return points, self.log_prob(points)

    def push(self, base: Array) -> Array:
        uniforms = 2 * ndtr(-jnp.abs(base[:, :2]))
        totals = jnp.cumsum(jnp.exp(self.log_weights))
        chosen = jnp.sum(totals < uniforms[:, :1] * totals[-1], axis=1)
        white = jnp.where(uniforms[:, 1:] < _WIDE_SHARE, self._widening, 1) * base[:, 2:]
        # Every component's image, since a matrix for each point would take far more memory.
        return self.means[chosen] + (white @ self.colourings)[chosen, jnp.arange(len(base))]

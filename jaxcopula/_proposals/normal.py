"""The multivariate normal density."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._runtime.numerics import scatter
from jaxcopula._runtime.staging import pytree_dataclass


def standard_log_pdf(scores: Array) -> Array:
    return -(scores**2 + math.log(2 * math.pi)) / 2


@pytree_dataclass
class Normal:
    mean: Array
    cholesky: Array  # the lower factor of the covariance

    def log_prob(self, points: Array) -> Array:
        white = scatter.whiten(points - self.mean, self.cholesky)
        return jnp.sum(standard_log_pdf(white), 1) - scatter.half_log_determinant(self.cholesky)

    def sample(self, key: Array, num_draws: int) -> Array:
        # Drawn flat: XLA would unroll the generator along a short last axis, and compile slowly.
        white = jax.random.normal(key, (num_draws * len(self.mean),), self.mean.dtype)
        return self.mean + white.reshape(num_draws, len(self.mean)) @ self.cholesky.T

    def marginal_log_prob(self, points: Array) -> Array:
        return standard_log_pdf((points - self.mean) / self.scales) - jnp.log(self.scales)

    def marginal_quantile(self, normal_scores: Array) -> Array:
        return self.mean + self.scales * normal_scores

    @property
    def scales(self) -> Array:
        return jnp.linalg.norm(self.cholesky, axis=1)

    def centre(self) -> tuple[Array, Array]:
        return self.mean, self.log_prob(self.mean[None])[0]

"""What the probit models share: their likelihood, and Albert and Chib's data augmentation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import erfc, erfinv

from jaxcopula._proposals.normal import standard_log_pdf
from jaxcopula._runtime.numerics.scatter import half_log_determinant

# Below this the normal tail nears float32's underflow, and its series is good to 1e-8.
_FAR_TAIL = -12.0


def log_probit(outcomes: Array, scores: Array) -> Array:
    """log P(outcome) when P(1) = Phi(score). It takes half the time of `log_ndtr`."""
    signed = jnp.where(outcomes, scores, -scores)
    near, far = jnp.maximum(signed, _FAR_TAIL), jnp.minimum(signed, _FAR_TAIL)
    r = far**-2
    mills_ratio = (1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))) / -far
    is_far = signed < _FAR_TAIL
    log_rest = jnp.log(jnp.where(is_far, mills_ratio, erfc(-near / math.sqrt(2)) / 2))
    return log_rest + jnp.where(is_far, standard_log_pdf(far), 0)


def sample_utilities(key: Array, outcomes: Array, means: Array, scales: Array | float) -> Array:
    """Normal draws that are positive exactly where the outcome is 1, by inversion."""
    signs = jnp.where(outcomes, 1, -1).astype(means.dtype)
    scores = signs * means / scales
    twice_tail = jax.random.uniform(key, means.shape, means.dtype) * erfc(-scores / math.sqrt(2))
    edge = 1 - jnp.finfo(means.dtype).eps
    noise = math.sqrt(2) * erfinv(jnp.clip(1 - twice_tail, -edge, edge))
    return signs * scales * jnp.maximum(scores + noise, 0)


class Conditional(NamedTuple):
    """A normal density in the form that conjugate updates give: by its precision."""

    mean: Array
    factor: Array  # the lower factor of the precision

    @classmethod
    def solve(cls, precision: Array, shift: Array) -> "Conditional":
        """The normal whose log density is shift' x - x' precision x / 2, plus a constant."""
        factor = jnp.linalg.cholesky(precision)
        return cls(cho_solve((factor, True), shift), factor)

    def sample(self, key: Array) -> Array:
        noise = jax.random.normal(key, self.mean.shape, self.mean.dtype)
        return self.mean + solve_triangular(self.factor, noise, trans=1, lower=True)

    def log_prob(self, value: Array) -> Array:
        white = (value - self.mean) @ self.factor
        return jnp.sum(standard_log_pdf(white)) + half_log_determinant(self.factor)

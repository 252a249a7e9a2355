"""A t copula with smooth margins, deepened by layers that bend and rescale its dependence.

Each layer reshapes every margin, mixes the coordinates linearly, and then shifts and scales each
block of coordinates by a function of the blocks before it. What comes out is a spherical t. One
layer without its last step is a t copula; that step lets it follow funnels and curved ridges.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._runtime.numerics import student_t
from jaxcopula._runtime.staging import pytree_dataclass, static_field

_MAX_LOG_SCALE = 12.0
# Standard deviations of the log of the t's mixing variable.
_MIXING_GRID = np.linspace(-14.0, 7.0, 1024)


class Shapes(NamedTuple):
    """Jones and Pewsey's sinh-arcsinh map of each coordinate, which zeros make the identity."""

    skew: Array
    log_power: Array

    def forward(self, x: Array) -> tuple[Array, Array]:
        """The image, and its slope."""
        power = jnp.exp(self.log_power)
        image, cosh = _sinh_and_cosh(power * _arcsinh(x) - self.skew)
        return image, power * cosh * jax.lax.rsqrt(1 + x * x)

    def inverse(self, y: Array) -> Array:
        return _sinh_and_cosh((_arcsinh(y) + self.skew) * jnp.exp(-self.log_power))[0]


class Coupling(NamedTuple):
    """A small network. Zeros in its weights keep each block from seeing itself or later ones."""

    hidden_weights: Array  # (dimension, unit)
    hidden_bias: Array
    weights: Array  # (unit, 2 dimension): shifts, then log scales
    direct_weights: Array | None  # (dimension, dimension), to the log scales
    bias: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        inner = x @ self.hidden_weights + self.hidden_bias
        outer = (jnp.sqrt(1 + inner * inner) - 1.5) @ self.weights + self.bias
        shift, log_scale = jnp.split(outer, 2, axis=1)
        if self.direct_weights is not None:
            log_scale += x @ self.direct_weights
        return shift, log_scale * jax.lax.rsqrt(1 + (log_scale / _MAX_LOG_SCALE) ** 2)


class Layer(NamedTuple):
    shapes: Shapes
    matrix: Array
    coupling: Coupling


@pytree_dataclass
class Flow:
    centre: Array
    scale: Array
    layers: tuple[Layer, ...]
    last: Shapes
    log_determinant: Array  # of all the layers' matrices together
    degrees_of_freedom: Array
    num_blocks: int = static_field()

    def log_prob(self, points: Array) -> Array:
        values = self.standard_log_prob((points - self.centre) / self.scale)
        # Overflow happens only so far out that there is no mass.
        return jnp.where(jnp.isfinite(values), values - jnp.sum(jnp.log(self.scale)), -jnp.inf)

    def standard_log_prob(self, x: Array) -> Array:
        """The log density of (points - centre) / scale."""
        base, log_slopes = self._whiten(x)
        return self.base_log_prob(base) + log_slopes + self.log_determinant

    def base_log_prob(self, base: Array) -> Array:
        squares = jnp.sum(base * base, 1)
        return student_t.spherical_log_pdf(squares, base.shape[1], self.degrees_of_freedom)

    @property
    def origin(self) -> Array:
        return self.centre

    def from_base(self, base: Array) -> tuple[Array, Array]:
        points = self.push(base, self.inverse_matrices())
        return points, self.log_prob(points)

    def to_base(self, points: Array) -> Array:
        return self._whiten((points - self.centre) / self.scale)[0]

    def _whiten(self, x: Array) -> tuple[Array, Array]:
        slopes, log_slopes = jnp.ones_like(x), jnp.zeros_like(x)
        for layer in self.layers:
            x, slope = layer.shapes.forward(x)
            x = x @ layer.matrix
            shift, log_scale = layer.coupling(x)
            x = (x - shift) * jnp.exp(-log_scale)
            slopes, log_slopes = slopes * slope, log_slopes - log_scale
        x, slope = self.last.forward(x)
        return x, jnp.sum(jnp.log(slopes * slope) + log_slopes, axis=1)

    def sample(self, key: Array, num_draws: int) -> Array:
        return self.push(self.sample_base(key, num_draws), self.inverse_matrices())

    def sample_base(self, key: Array, num_draws: int) -> Array:
        normal_key, mixing_key = jax.random.split(key)
        dtype = self.centre.dtype
        normals = jax.random.normal(normal_key, (num_draws * len(self.centre),), dtype)
        scales = self.mixing_scales(jax.random.uniform(mixing_key, (num_draws,), dtype))
        return normals.reshape(num_draws, -1) * scales[:, None]

    def inverse_matrices(self) -> Array:
        return jnp.linalg.inv(jnp.stack([layer.matrix for layer in self.layers]))

    def mixing_scales(self, uniforms: Array) -> Array:
        """Quantiles of the factor that turns a spherical normal into this density's t."""
        half = self.degrees_of_freedom / 2
        grid = jnp.sqrt(1 + half) / half * jnp.asarray(_MIXING_GRID, half.dtype)
        middles = (grid[1:] + grid[:-1]) / 2
        totals = jnp.cumsum(jnp.pad(jnp.exp(half * (middles - jnp.expm1(middles))), (1, 0)))
        return jnp.exp(-jnp.interp(uniforms * totals[-1], totals, grid) / 2).astype(half.dtype)

    def push(self, spherical: Array, inverse_matrices: Array) -> Array:
        """Turn rows of spherical t draws into draws from this density."""

        def back(y: Array, inputs: tuple[Layer, Array]) -> tuple[Array, None]:
            layer, inverse_matrix = inputs

            # Each pass makes one more block exact.
            def settle(_: int, x: Array) -> Array:
                shift, log_scale = layer.coupling(x)
                return shift + y * jnp.exp(log_scale)

            x = jax.lax.fori_loop(0, self.num_blocks, settle, y)
            return layer.shapes.inverse(x @ inverse_matrix), None

        inputs = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.layers), inverse_matrices
        x, _ = jax.lax.scan(back, self.last.inverse(spherical), inputs, reverse=True)
        return self.centre + self.scale * x


# JAX's own hyperbolic functions keep relative accuracy near zero, at several times the cost.
@jax.custom_jvp
def _arcsinh(x: Array) -> Array:
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(1 + x * x))


@jax.custom_jvp
def _sinh_and_cosh(x: Array) -> tuple[Array, Array]:
    grown = jnp.exp(x)
    return (grown - 1 / grown) / 2, (grown + 1 / grown) / 2


@_sinh_and_cosh.defjvp
def _sinh_and_cosh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    sinh, cosh = _sinh_and_cosh(*primals)
    return (sinh, cosh), (cosh * tangents[0], sinh * tangents[0])


_arcsinh.defjvps(lambda tangent, _, x: tangent * jax.lax.rsqrt(1 + x * x))

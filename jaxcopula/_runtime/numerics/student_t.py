"""Student's t distribution, for which JAX has no distribution function or quantile.

`betainc` would give the first, but it is slow and loses float32 accuracy at large degrees of
freedom. In the variable v = (nu / 2) log(1 + t^2 / nu) the density is exp(-v) times a smooth
factor, so a short Gauss rule is accurate for every nu, and far into the tails.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import log_ndtr, ndtri

_NUM_NODES = 16
_TAIL_STARTS = 3.0  # in v
_NEWTON_STEPS = 7


def log_gamma_ratio(a: Array, b: float) -> Array:
    """log(Gamma(a + b) / (Gamma(a) a^b)), without the cancellation of two large log gammas."""

    def stirling(x: Array) -> Array:
        square = 1 / (x * x)
        return (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / x

    shift = 8
    far = a + shift
    at_far = (far + b - 0.5) * jnp.log1p(b / far) - b + stirling(far + b) - stirling(far)
    steps = jnp.log1p(b / (a[..., None] + jnp.arange(shift, dtype=a.dtype)))
    return at_far + b * jnp.log1p(shift / a) - jnp.sum(steps, axis=-1)


def spherical_log_pdf(squared_radius: Array, dimension: Any, dof: Any) -> Array:
    """The log density of a multivariate t whose scale matrix is the identity."""
    dof = jnp.asarray(dof, squared_radius.dtype)
    constant = log_gamma_ratio(dof / 2, dimension / 2) - dimension / 2 * math.log(2 * math.pi)
    return constant - (dof + dimension) / 2 * jnp.log1p(squared_radius / dof)


def log_pdf(x: Array, dof: Any) -> Array:
    return spherical_log_pdf(x * x, 1, dof)


def log_cdf(x: Array, dof: Any) -> Array:
    return _log_cdf(x, jnp.asarray(dof, x.dtype))


def to_normal_scores(x: Array, dof: Any) -> Array:
    """The standard normal's quantile at the same probability."""
    return -jnp.sign(x) * ndtri(jnp.exp(log_cdf(-jnp.abs(x), dof)))


def from_normal_scores(scores: Array, dof: Any) -> Array:
    """The inverse of `to_normal_scores`, up to a size whose square can still be summed."""
    dof = jnp.asarray(dof, scores.dtype)
    wanted = log_ndtr(-jnp.abs(scores))
    largest = jnp.sqrt(dof / 2 * (math.log(jnp.finfo(scores.dtype).max) - 16))

    # In the root of v the log tail is nearly a parabola, so Newton's method is quick and safe.
    def improve(_: int, root: Array) -> Array:
        log_tail = _log_tail(root**2, dof)
        log_slope = _log_constant(dof) - root**2 + jnp.log(2 * root * _weight(root**2, dof))
        better = root + (log_tail - wanted) * jnp.exp(log_tail - log_slope)
        return jnp.clip(better, root / 8, largest)

    start = jnp.clip(jnp.abs(scores) / math.sqrt(2), 1e-6, largest)
    root = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, start)
    return jnp.sign(scores) * jnp.sqrt(dof * jnp.expm1(2 * root**2 / dof))


def sample_scales(key: Array, dof: Any, count: int, dtype: Any) -> Array:
    """The (count, 1) factors that turn rows of normal draws into multivariate t draws.

    This is Marsaglia and Tsang's gamma sampler on a whole array at once. `jax.random.chisquare`
    gives each element a key and loops of its own, which take seconds to compile.
    """
    shape = jnp.asarray(dof, dtype) / 2
    # A gamma of shape a + 1, times U^(1 / a), has shape a; the method needs a shape of at least 1.
    centre = shape + 2 / 3

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempts, done, log_gammas = state
        eps = jnp.finfo(dtype).eps
        uniforms = jax.random.uniform(jax.random.fold_in(key, attempts), (3, count), dtype, eps / 4)
        normal = ndtri(uniforms[0])
        step = normal * jax.lax.rsqrt(9 * centre)
        log_cube = 3 * jnp.log1p(step)  # NaN below -1, which rejects
        log_ratio = normal**2 / 2 + centre * (log_cube - step * (3 + step * (3 + step)))
        accepted = jnp.log(uniforms[1]) < log_ratio
        proposed = log_cube + jnp.log(uniforms[2]) / shape
        return attempts + 1, done | accepted, jnp.where(done, log_gammas, proposed)

    impossible = ~((shape > 0) & (shape < jnp.inf))  # gives NaN, and not an endless loop
    start = (jnp.uint32(0), jnp.full(count, impossible), jnp.full(count, jnp.nan, dtype))
    *_, log_gammas = jax.lax.while_loop(lambda state: ~jnp.all(state[1]), attempt, start)
    return (jnp.sqrt(shape / centre) * jnp.exp(-log_gammas / 2))[:, None]


def _log_constant(dof: Array) -> Array:
    return log_gamma_ratio(dof / 2, 0.5) - math.log(2 * math.pi) / 2


def _weight(v: Array, dof: Array) -> Array:
    return jax.lax.rsqrt(-dof * jnp.expm1(-2 * v / dof))


@functools.cache
def _rules() -> tuple[np.ndarray, ...]:
    nodes, weights = np.polynomial.legendre.leggauss(_NUM_NODES)
    return (*np.polynomial.laguerre.laggauss(_NUM_NODES), (nodes + 1) / 2, weights / 2)


def _log_tail(v: Array, dof: Array) -> Array:
    """log P(T < -|t|): Laguerre's rule over the tail, or Legendre's over the middle."""
    # Nodes run along the first axis, so that the sum over them vectorises over the points.
    offsets, tail_weights, fractions, middle_weights = (
        jnp.asarray(part, v.dtype).reshape(-1, *[1] * v.ndim) for part in _rules()
    )
    v = jnp.maximum(v, 1e-24)
    in_tail = v > _TAIL_STARTS
    nodes = jnp.where(in_tail, v + offsets, v * fractions**2)
    weights = jnp.where(in_tail, tail_weights, 2 * v * fractions * middle_weights * jnp.exp(-nodes))
    total = jnp.exp(_log_constant(dof)) * jnp.sum(weights * _weight(nodes, dof), axis=0)
    return jnp.log(jnp.where(in_tail, total, 0.5 - total)) - jnp.where(in_tail, v, 0)


def _plain_log_cdf(x: Array, dof: Array) -> Array:
    log_tail = _log_tail(dof / 2 * jnp.log1p(x * x / dof), dof)
    return jnp.where(x < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))


def _log_cdf_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (x, dof), (x_dot, dof_dot) = primals, tangents
    value = _log_cdf(x, dof)
    changes = []
    if not isinstance(x_dot, SymbolicZero):
        changes.append(jnp.exp(log_pdf(x, dof) - value) * x_dot)
    if not isinstance(dof_dot, SymbolicZero):
        changes.append(jax.jvp(functools.partial(_plain_log_cdf, x), (dof,), (dof_dot,))[1])
    return value, sum(changes[1:], changes[0]) if changes else jnp.zeros_like(value)


_log_cdf = jax.custom_jvp(_plain_log_cdf)
_log_cdf.defjvp(_log_cdf_jvp, symbolic_zeros=True)

"""Integrating out each cluster's effect by Monte Carlo, with a standard error."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._arguments import require_count, require_key
from jaxcopula._checks import Check, Findings
from jaxcopula._latent.clusters import ClusteredModel, Integrands, clustered_model
from jaxcopula._latent.effect_modes import Frames, find_frames
from jaxcopula._numerics.staging import compiled, pytree_dataclass, static_field

NOISY_DENSITY = Check(
    "noisy_density",
    "With {num_effect_draws:,} draws of each effect, the log density has a Monte Carlo standard "
    "error of at least {logdensity_error:.2g}, which also biases it downward. Raise num_draws in "
    "jc.average_out, or leave out sample_effect to use importance sampling, or use "
    "jc.integrate_out.",
)
# With at least _MIN_DRAWS, an error this small leaves every cluster 50 effective draws or more,
# which is enough to estimate the error itself.
_MAX_ERROR = 0.1
_MIN_DRAWS = 100


@pytree_dataclass
class MonteCarloDensity:
    """A log density of the parameters alone, whose effects are averaged over random draws."""

    model: ClusteredModel
    key: Array
    num_draws: int = static_field()
    sample_effect: Callable[..., Any] | None = static_field()

    num_audits = 1  # an evaluation is costly

    @compiled
    def __call__(self, position: Any, *args: Any) -> Array:
        integrands = Integrands(self.model, position, args)
        log_sums, _ = self._log_sums(integrands)
        return integrands.log_density(log_sums - math.log(self.num_draws))

    @compiled
    def audit(self, position: Any, *args: Any) -> Findings:
        """The standard error of the log density at one position."""
        log_sums, log_squares = self._log_sums(Integrands(self.model, position, args))
        variances = jnp.exp(log_squares - 2 * log_sums) - 1 / self.num_draws
        error = jnp.sqrt(jnp.maximum(jnp.sum(variances), 0))
        return self.model.check_indices() | NOISY_DENSITY.fires(
            ~(error <= _MAX_ERROR), logdensity_error=error, num_effect_draws=self.num_draws
        )

    def _log_sums(self, integrands: Integrands) -> tuple[Array, Array]:
        frames = find_frames(integrands) if self.sample_effect is None else None

        def log_weights(index: Array) -> Array:
            key = jax.random.fold_in(self.key, index)
            if frames is None:
                return integrands.log_likelihoods(self._prior_effects(key, integrands))
            effects, log_proposals = _propose(key, frames)
            return integrands.log_joints(effects) - log_proposals

        return integrands.log_sums(log_weights, self.num_draws)

    def _prior_effects(self, key: Array, integrands: Integrands) -> Array:
        def sample(key: Array) -> Array:
            assert self.sample_effect is not None
            effect = jnp.asarray(self.sample_effect(key, integrands.position, *integrands.args))
            if effect.shape != self.model.effect_shape:
                raise ValueError(
                    f"sample_effect must return one cluster's effect, of effect_shape="
                    f"{self.model.effect_shape}, but it returned the shape {effect.shape}."
                )
            return effect.ravel()

        return jax.vmap(sample)(jax.random.split(key, self.model.num_clusters))


def average_out(
    key: Array,
    log_prior: Callable[..., Any],
    log_effect_prior: Callable[..., Any],
    log_likelihood: Callable[..., Any],
    data: Any,
    clusters: Any = None,
    *,
    effect_shape: int | tuple[int, ...] = (),
    num_clusters: int | None = None,
    num_draws: int = 2000,
    sample_effect: Callable[..., Any] | None = None,
) -> Callable[..., Array]:
    """Integrate one latent effect a cluster out of a model, by Monte Carlo within each cluster.

    Use it for effects that `integrate_out` cannot take: large, bounded, discrete or with several
    modes. It is costly, which suits the estimators that evaluate the density once. The draws are
    fixed by `key`, so the result is an ordinary function of the position. Its standard error is
    reported as `diagnostics["logdensity_error"]`, joins the standard error of any estimator that
    has one, and flags the result if it is over 0.1.

    Args:
        key: A JAX random key.
        log_prior: As in `integrate_out`.
        log_effect_prior: As in `integrate_out`. It is not called if `sample_effect` is given.
        log_likelihood: As in `integrate_out`.
        data: As in `integrate_out`.
        clusters: As in `integrate_out`.
        effect_shape: The shape of one effect.
        num_clusters: As in `integrate_out`.
        num_draws: Draws of each cluster's effect, at least 100.
        sample_effect: `sample_effect(key, position)` draws one effect from its prior, and the
            likelihood is averaged over those draws. By default, effects are importance sampled
            from a Student t around each cluster's mode, which needs far fewer draws but a smooth
            density with one mode on the whole real line.

    Returns:
        `logdensity_fn(position, *args)`, as in `integrate_out`.
    """
    require_key(key, "average_out")
    require_count("num_draws", num_draws, _MIN_DRAWS)
    densities = (log_prior, log_effect_prior, log_likelihood)
    model = clustered_model(densities, data, clusters, num_clusters, effect_shape)
    return MonteCarloDensity(model, key, int(num_draws), sample_effect)


def _propose(key: Array, frames: Frames) -> tuple[Array, Array]:
    """One effect a cluster from a t with 4 degrees of freedom, and its log density."""
    normal_key, mixing_key = jax.random.split(key)
    (count, size), dtype = frames.centres.shape, frames.centres.dtype
    # A chi-square with 4 degrees of freedom from two exponentials: gamma is slow to compile.
    mixing = jnp.mean(jax.random.exponential(mixing_key, (count, 2), dtype), 1, keepdims=True)
    standard = jax.random.normal(normal_key, (count, size), dtype) / jnp.sqrt(mixing)
    power = (4 + size) / 2
    constant = math.lgamma(power) - size / 2 * math.log(4 * math.pi)
    log_standard = constant - power * jnp.log1p(jnp.sum(standard**2, axis=1) / 4)
    return frames.place(standard), log_standard - frames.log_volumes

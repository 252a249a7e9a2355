"""Integrating out each cluster's effect by Monte Carlo, with a standard error."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.effects.clusters import ClusteredModel, Densities, Integrands, clustered_model
from jaxcopula._model.effects.effect_modes import Frames, find_frames
from jaxcopula._runtime.arguments import require_count, require_key
from jaxcopula._runtime.checks import Check, Findings
from jaxcopula._runtime.staging import compiled, pytree_dataclass, static_field
from jaxcopula._runtime.tracing.frozen import Frozen, freeze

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
    densities: Densities = static_field()
    num_draws: int = static_field()
    sample_effect: Callable[..., Any] | None = static_field()

    num_audits = 1  # an evaluation is costly

    def __call__(self, position: Any, *args: Any) -> Array:
        return _log_density(self._freeze(position, args))

    def audit(self, position: Any, *args: Any) -> Findings:
        """The standard error of the log density at one position."""
        return _audit(self._freeze(position, args))

    def _freeze(self, position: Any, args: tuple[Any, ...]) -> "_Average":
        sample = None if self.sample_effect is None else self._freeze_sampler(position, args)
        effect = None if sample is None else sample.result_types
        integrands = Integrands.freeze(self.model, self.densities, position, args, effect)
        return _Average(integrands, self.key, sample, self.num_draws)

    def _freeze_sampler(self, position: Any, args: tuple[Any, ...]) -> Frozen:
        def sample(*inputs: Any) -> Array:
            assert self.sample_effect is not None
            effect = jnp.asarray(self.sample_effect(*inputs))
            if effect.shape != self.model.effect_shape:
                raise ValueError(
                    f"sample_effect must return one cluster's effect, of effect_shape="
                    f"{self.model.effect_shape}, but it returned the shape {effect.shape}."
                )
            return effect

        return freeze(sample, self.key, position, *args)


@pytree_dataclass
class _Average:
    """Each cluster's average at one position, with all of the user's functions frozen."""

    integrands: Integrands
    key: Array
    sample_effect: Frozen | None
    num_draws: int = static_field()

    def log_sums(self) -> tuple[Array, Array]:
        integrands = self.integrands
        frames = find_frames(integrands) if self.sample_effect is None else None

        def log_weights(index: Array) -> Array:
            key = jax.random.fold_in(self.key, index)
            if frames is None:
                keys = jax.random.split(key, integrands.model.num_clusters)
                return integrands.log_likelihoods(jax.vmap(self._prior_effect)(keys))
            effects, log_proposals = _propose(key, frames)
            return integrands.log_joints(effects) - log_proposals

        return integrands.log_sums(log_weights, self.num_draws)

    def _prior_effect(self, key: Array) -> Array:
        assert self.sample_effect is not None
        return self.sample_effect(key, self.integrands.position, *self.integrands.args).ravel()


@compiled
def _log_density(average: _Average) -> Array:
    log_sums, _ = average.log_sums()
    return average.integrands.log_density(log_sums - math.log(average.num_draws))


@compiled
def _audit(average: _Average) -> Findings:
    log_sums, log_squares = average.log_sums()
    variances = jnp.exp(log_squares - 2 * log_sums) - 1 / average.num_draws
    error = jnp.sqrt(jnp.maximum(jnp.sum(variances), 0))
    return average.integrands.model.check_indices() | NOISY_DENSITY.fires(
        ~(error <= _MAX_ERROR), logdensity_error=error, num_effect_draws=average.num_draws
    )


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
    densities = Densities(log_prior, log_effect_prior, log_likelihood)
    model = clustered_model(densities, data, clusters, num_clusters, effect_shape)
    return MonteCarloDensity(model, key, densities, int(num_draws), sample_effect)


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

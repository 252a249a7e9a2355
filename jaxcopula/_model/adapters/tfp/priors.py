"""One TFP distribution as a prior: whether it has a density, and the Jacobian that suits it."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tensorflow_probability.substrates.jax import distributions as tfd

from jaxcopula._model import jacobians
from jaxcopula._model.adapters.priors.families import family, is_arrangement
from jaxcopula._model.adapters.priors.in_jax import Distribution
from jaxcopula._runtime.staging import is_concrete


def parts(prior: Any) -> Iterator[Any]:
    """A distribution and all those that it was given."""
    yield prior
    for held in jax.tree.leaves(dict(prior.parameters), is_leaf=_is_distribution):
        if _is_distribution(held):
            yield from parts(held)


def _is_distribution(value: Any) -> bool:
    return isinstance(value, tfd.Distribution)


def is_increment(part: Any) -> bool:
    """Whether it only adds a term to the log density, as a factor does."""
    while is_arrangement(part):
        part = part.distribution
    return family(part) == "IncrementLogProb"


def _bijector(prior: Any) -> Any:
    try:
        return prior.experimental_default_event_space_bijector()
    except NotImplementedError:
        return None


def require_density(name: str, prior: Any) -> None:
    if any(getattr(part, "input_output_cholesky", False) for part in parts(prior)):
        raise ValueError(
            f"The variable {name!r} has input_output_cholesky=True, so its log_prob is not the "
            "density of its values. Use tfd.CholeskyLKJ, or the full matrix."
        )
    if (bijector := _bijector(prior)) is None or not bijector._is_injective:
        raise ValueError(
            f"The variable {name!r} is discrete, or has a support that TFP cannot unconstrain, so "
            "it cannot be integrated. Pin it if it is data, sum it out if it is discrete, or give "
            "it a prior that has a default bijector."
        )
    _require_working(name, prior, bijector)


def _require_working(name: str, prior: Any, bijector: Any) -> None:
    try:
        shape = (*prior.batch_shape, *bijector.inverse_event_shape(prior.event_shape))
        free = jax.ShapeDtypeStruct(shape, prior.dtype)
        jax.eval_shape(lambda x: bijector.forward(x), free)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"TFP's default bijector fails for the variable {name!r}, as some do in float64 (see "
            "the error above). Use float32, or build the variable from simpler ones."
        ) from error


def why_improper(prior: Any) -> str | None:
    """What is plain without measuring."""
    for part in parts(prior):
        mask = getattr(part, "validity_mask", True)
        if not (is_concrete(mask) and np.asarray(mask).all()):
            return "it is masked. Mask only pinned variables."
    while _is_transformed(prior) or is_arrangement(prior):
        prior = prior.distribution
    if any(_is_transformed(part) and _adds_entries(part) for part in parts(prior)):
        return (
            "it holds a TransformedDistribution with more entries than degrees of freedom, whose "
            "Jacobian cannot be told apart from the rest. Make that part a variable of its own."
        )
    return None


def _is_transformed(prior: Any) -> bool:
    """Whether both its density and its bijector are those of another distribution, pushed on."""
    return all(
        getattr(type(prior), method, None) is getattr(tfd.TransformedDistribution, method)
        for method in ("_log_prob", "_default_event_space_bijector")
    )


def _adds_entries(prior: Any) -> bool:
    bijector = _bijector(prior)
    return jacobians.adds_entries(bijector, tuple(bijector.inverse_event_shape(prior.event_shape)))


def log_jacobian(prior: Any, free: Array) -> Array:
    """What must be added to `prior.log_prob` to give the density of the free value."""
    bijector = _bijector(prior)
    if not _adds_entries(prior):
        return jacobians.own_log_jacobian(bijector, free)
    if isinstance(prior, tfd.ExpRelaxedOneHotCategorical):
        return jnp.zeros(())  # its density is that of the differences from the last entry already
    if _is_transformed(prior):
        # The free value is the base's too, so take back whatever measure TFP has charged for.
        base = prior.distribution
        change = base.log_prob(_bijector(base).forward(free)) - prior.log_prob(
            bijector.forward(free)
        )
        return log_jacobian(base, free) + jnp.sum(change)
    if is_arrangement(prior):
        return log_jacobian(prior.distribution, _repeats_first(prior, free))
    return jacobians.log_jacobian(bijector, free)


def excess_log_jacobian(prior: Any, free: Array) -> Any:
    """By how much TFP's own Jacobian is too large."""
    if not _adds_entries(prior):
        return 0.0
    return jacobians.own_log_jacobian(_bijector(prior), free) - log_jacobian(prior, free)


def _repeats_first(prior: Any, free: Array) -> Array:
    """`Sample` puts its repeats after the batch axes, and what it holds expects them before."""
    if not hasattr(prior, "sample_shape"):
        return free
    inner = prior.distribution
    stop = free.ndim - len(_bijector(inner).inverse_event_shape(inner.event_shape))
    count = len(prior.event_shape) - len(inner.event_shape)
    return jnp.moveaxis(free, tuple(range(stop - count, stop)), tuple(range(count)))


def measurable(prior: Any) -> Distribution:
    while is_arrangement(prior):
        prior = prior.distribution
    bijector = _bijector(prior)
    shape = (*prior.batch_shape, *prior.event_shape)

    def log_density(free: Array) -> Array:
        free = free.astype(prior.dtype)
        return prior.log_prob(bijector.forward(free)).sum() + log_jacobian(prior, free)

    return Distribution(
        shape=shape,
        free_shape=tuple(bijector.inverse_event_shape(shape)),
        entrywise=len(prior.event_shape) == 0,
        log_prob=prior.log_prob,
        sample=lambda key, count: prior.sample(count, seed=key),
        constrain=lambda free: bijector.forward(free.astype(prior.dtype)),
        unconstrain=bijector.inverse,
        log_slopes=lambda free: bijector.forward_log_det_jacobian(free.astype(prior.dtype), 0),
        log_density=log_density,
    )

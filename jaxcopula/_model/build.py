"""Building a `Posterior` from a log density, with or without draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.arrays import as_chains, as_position
from jaxcopula._model.coordinates import Coordinates, LeafCoordinates, count_parameters
from jaxcopula._model.duplicates import group_duplicates
from jaxcopula._model.posterior import Posterior, Source
from jaxcopula._model.prior import Prior, users_prior
from jaxcopula._model.rounded_draws import without_rounded_draws
from jaxcopula._model.screening import require_dense_size, require_enough_draws, screen_draws
from jaxcopula._model.target import FunctionTarget, Target
from jaxcopula._model.weights import resample
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.checks import Check, Findings, Severity, raise_if_unusable
from jaxcopula._runtime.precision import in_working_dtype, working_dtype
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import compiled, is_concrete, lightly_compiled
from jaxcopula._runtime.tracing.frozen import Frozen, freeze

INVALID_START = Check(
    "invalid_start",
    "The starting value of {invalid_start_parameter} is NaN, infinite, or on or outside its "
    "bounds. Start strictly inside the support.",
    Severity.UNUSABLE,
)


@usual_settings()
def from_logdensity(
    logdensity_fn: Callable[..., Any],
    position: Any,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    *,
    batch_size: int | None = None,
    prior_sampler: Callable[[Array], Any] | None = None,
    starts: Any = None,
) -> Posterior:
    """Describe a posterior without draws, for `laplace`, `evidence` or `sensitivity`.

    Args:
        logdensity_fn: Log prior plus log likelihood, as in `from_draws`.
        position: Where the search for the mode starts: any pytree of arrays. For a model with no
            parameters it is `()`.
        args: As in `from_draws`.
        bounds: As in `from_draws`.
        batch_size: As in `from_draws`.
        prior_sampler: As in `from_draws`. `evidence` needs it, to make draws of its own.
        starts: As in `from_draws`.
    """
    is_empty = position is not None and not jax.tree.leaves(position)
    if not is_empty:
        position = as_position(position)
        require_dense_size(max(count_parameters(position, bounds), 1))
    coordinates = LeafCoordinates.build(position, bounds)
    start = jnp.zeros(0) if is_empty else _unconstrain(coordinates, position)
    target = function_target(logdensity_fn, args, coordinates, start.dtype, batch_size)
    findings = _audit(logdensity_fn, args, coordinates, start)
    prior = users_prior(prior_sampler, starts, coordinates, start.dtype)
    return build_posterior(target, coordinates, start=start, findings=findings, prior=prior)


@usual_settings()
def from_draws(
    logdensity_fn: Callable[..., Any],
    draws: Any,
    batch_ndims: int = 1,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    *,
    batch_size: int | None = None,
    prior_sampler: Callable[[Array], Any] | None = None,
    starts: Any = None,
    log_weights: Any = None,
) -> Posterior:
    """Describe a posterior by its log density and draws from it.

    Args:
        logdensity_fn: Log prior plus log likelihood, with every normalising constant, called as
            `logdensity_fn(position, *args)`. It returns a scalar and JAX can trace it. It is traced
            now, so later changes to what it reads do not reach this posterior.
        draws: Positions stacked along leading axes, in the order drawn and without warm-up.
            A position is any pytree of arrays.
        batch_ndims: 1 for draws of shape (draw, ...), 2 for (chain, draw, ...).
        args: Data for the density, as pytrees of arrays. They are traced, so new data of the
            same shape do not compile again.
        bounds: The support, laid out like the position; a dict may leave keys out. Each entry is
            `(lower, upper)` with `None` for no bound, `"simplex"`, or a NumPyro transform or TFP
            bijector from unconstrained space. The density and the draws stay on the constrained
            scale: the Jacobian is added for you.
        batch_size: How many points to evaluate at once. By default batches are sized to memory.
        prior_sampler: A JAX function from a key to one position drawn from the prior. `evidence`
            looks there for modes that the draws lack.
        starts: Positions, stacked along a first axis, from which it should also look.
        log_weights: For draws from SMC or nested sampling, the logarithm of each one's weight, in
            the shape (draw,) or (chain, draw). They need not be normalised.

    Raises:
        ValueError: The draws are misshapen, too few, impossible or degenerate. Inside `jit`,
            faults in their values clear the result's `reliable` instead.
    """
    chains = as_chains(draws, batch_ndims)
    coordinates = chain_coordinates(chains, bounds)
    chains, weighted = resample(chains, log_weights, batch_ndims, len(coordinates.names))
    flat = unconstrain_draws(coordinates, chains)
    target = function_target(logdensity_fn, args, coordinates, working_dtype(), batch_size)
    findings = weighted | _audit(logdensity_fn, args, coordinates, in_working_dtype(flat))
    prior = users_prior(prior_sampler, starts, coordinates, working_dtype())
    return build_posterior(target, coordinates, draws=flat, findings=findings, prior=prior)


def chain_coordinates(chains: Any, bounds: Any) -> LeafCoordinates:
    """The coordinates of (chain, draw, ...) draws, once it is clear that their sizes will do."""
    position = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], leaf.dtype), chains)
    num_chains, num_draws = jax.tree.leaves(chains)[0].shape[:2]
    require_enough_draws(num_chains, num_draws, count_parameters(position, bounds))
    return LeafCoordinates.build(position, bounds)


def function_target(
    logdensity_fn: Callable[..., Any],
    args: Any,
    coordinates: Coordinates,
    dtype: Any,
    batch_size: int | None,
) -> FunctionTarget:
    """Freeze a user's density, and explain the usual reasons why that fails."""
    if not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be a function, not {type(logdensity_fn).__name__}.")
    if batch_size is not None:
        require_count("batch_size", batch_size)
    args = as_arguments(args)
    try:
        return FunctionTarget.freeze(logdensity_fn, args, coordinates, dtype, batch_size)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace the log density: it uses NumPy, or branches on or takes a shape from "
            "a parameter or an entry of args. Write it with jax.numpy and close over sizes, or "
            "use jc.from_callable, which runs any Python function."
        ) from error
    except Exception as error:
        shapes = jax.tree.map(np.shape, _position_types(coordinates, dtype))
        error.add_note(
            f"The log density was given a position of shape {shapes}. If it expects another, check "
            "batch_ndims, and stack a list of draws or chains into one array with np.stack."
        )
        raise


def as_arguments(args: Any) -> tuple[Any, ...]:
    """A user's `args`, as pytrees of numbers and arrays."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}: write args=(data,).")
    return jax.tree.map(_as_argument, tuple(args))


def build_posterior(
    target: Target,
    coordinates: Coordinates,
    *,
    draws: Array | None = None,
    start: Array | None = None,
    findings: Findings | None = None,
    data_fingerprint: Any = 0,
    prior: Prior | None = None,
    source: Source | None = None,
) -> Posterior:
    """The one way to a `Posterior`, so that every source of draws gets the same checks.

    Give either flat, unconstrained `draws` of shape (chain, draw, dimension), or a `start`.
    """
    if draws is not None:
        require_enough_draws(*draws.shape)
        draws, first, screened = _screen(draws)
        draws = group_duplicates(draws)
    else:
        assert start is not None
        first, screened = start, Findings()
        if len(start):
            require_dense_size(len(start))
            screened = _check_start(start)
    findings = screened | (findings or Findings())
    if isinstance(data_fingerprint, int):
        data_fingerprint = np.uint32(data_fingerprint)
    first, draws = in_working_dtype((first, draws))
    posterior = Posterior(
        target,
        coordinates,
        first,
        draws,
        findings,
        data_fingerprint,
        prior or Prior(),
        source or Source(),
    )
    if is_concrete(screened) and screened.messages(coordinates.names, Severity.UNUSABLE):
        posterior = without_rounded_draws(posterior) or posterior
    raise_if_unusable(posterior.findings, coordinates.names)
    return posterior


@lightly_compiled
def unconstrain_draws(coordinates: Coordinates, chains: Any) -> Array:
    """(chain, draw, ...) positions as flat vectors, in which a non-finite value becomes NaN."""
    chains = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.nan), chains)
    flat = jax.vmap(jax.vmap(coordinates.unconstrain))(in_working_dtype(chains))
    return flat.astype(jnp.result_type(*jax.tree.leaves(chains)))


@lightly_compiled
def _unconstrain(coordinates: Coordinates, position: Any) -> Array:
    return coordinates.unconstrain(position).astype(jnp.result_type(*jax.tree.leaves(position)))


@lightly_compiled
def _screen(draws: Array) -> tuple[Array, Array, Findings]:
    draws, findings = screen_draws(draws)
    return draws, draws[0, -1], findings


@lightly_compiled
def _check_start(start: Array) -> Findings:
    invalid = ~jnp.isfinite(start)
    return INVALID_START.fires(jnp.any(invalid), invalid_start_parameter=jnp.argmax(invalid))


def _position_types(coordinates: Coordinates, dtype: Any) -> Any:
    flat = jax.ShapeDtypeStruct((len(coordinates.names),), dtype)
    return jax.eval_shape(lambda flat: coordinates.constrain(flat)[0], flat)


def _as_argument(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | int | float):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"args are traced, so they hold only numbers and arrays, not {leaf!r}. "
            "Bind other options with functools.partial or a closure."
        )
    return array


def _audit(logdensity_fn: Any, args: Any, coordinates: Coordinates, flat: Array) -> Findings:
    """Let an approximate density report on its own accuracy, at the start or at a few draws.

    Such a density has the method `audit(position, *args) -> Findings` and the count `num_audits`.
    The largest of each value is kept, so a check fires if it fires anywhere.
    """
    if not hasattr(logdensity_fn, "audit"):
        return Findings()
    position = _position_types(coordinates, flat.dtype)
    audit = freeze(logdensity_fn.audit, position, args=as_arguments(args))
    return _audit_points(audit, coordinates, flat, logdensity_fn.num_audits)


@compiled(static_argnames="count")
def _audit_points(audit: Frozen, coordinates: Coordinates, flat: Array, count: int) -> Findings:
    rows = flat.reshape(-1, flat.shape[-1])
    spread_out = rows[:: -(-len(rows) // count)].at[0].set(jnp.mean(rows, axis=0))
    findings = jax.lax.map(lambda point: audit(coordinates.constrain(point)[0]), spread_out)
    return jax.tree.map(lambda values: jnp.max(values, axis=0), findings)

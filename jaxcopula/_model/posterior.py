"""The input of every estimator."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, cast

import numpy as np
from jax import Array

from jaxcopula._model.coordinates import Coordinates
from jaxcopula._model.prior import Prior
from jaxcopula._model.screening import require_dense_size
from jaxcopula._model.target import HostTarget, Target
from jaxcopula._runtime.arguments import require_key
from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.precision import in_working_dtype, on_device
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import Function, is_eager, pytree_dataclass, static_field


class SubModels(Protocol):
    """The models that leave out some terms of one model. All have the same shapes."""

    names: tuple[str, ...]  # of the terms

    def build(self, included: Array | np.ndarray) -> "Posterior":
        """Return the model with the terms that are marked. JAX can trace this."""

    def whole(self) -> "Posterior":
        """Return the full model, as its user knows it."""

    def coefficients(
        self, random: np.random.Generator, included: np.ndarray, draws: Sequence[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Make draws of each coefficient from the leaves of positions, with a model for each."""


@dataclasses.dataclass(frozen=True, repr=False)
class Source:
    """What an adapter knows of a model's parts, which only `compare_terms` reads.

    It is not traced until then, so it may be stale, and must be checked against the target. All
    sources are equal, so that they cause no compilation.
    """

    # The first two take flat vectors. The prior has no Jacobian, and may lack constants.
    log_prior: Callable[[Array], Array] | None = dataclasses.field(default=None, compare=False)
    log_density: Callable[[Array], Array] | None = dataclasses.field(default=None, compare=False)
    terms: SubModels | Mapping[str, str] | None = dataclasses.field(default=None, compare=False)
    levels: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict, compare=False)


@pytree_dataclass
class Posterior:
    """An unnormalised log density, and usually draws from it.

    Build one with `from_draws`, `from_numpyro` or their relatives. It is an immutable pytree,
    and its fields are internal.
    """

    target: Target
    coordinates: Coordinates
    start: Array  # (dimension,): where a search for the mode begins
    draws: Array | None  # (chain, draw, dimension), flat and unconstrained
    findings: Findings  # about the input; every result inherits them
    data_fingerprint: Array  # a uint32 hash of the observations, or 0 if they are unknown
    prior: Prior
    source: Source = static_field(default=Source())

    def __repr__(self) -> str:
        shape = getattr(self.draws, "shape", None)
        draws = "no draws" if shape is None else f"{shape[-3]} x {shape[-2]} draws"
        count = len(self.coordinates.names)
        return f"Posterior({count} parameter{'s' * (count != 1)}, {draws})"


def require_posterior(posterior: Posterior, method: str) -> None:
    """Refuse anything but a single `Posterior`."""
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"{method} needs a Posterior, not {type(posterior).__name__}. Build one with "
            "jc.from_draws, jc.from_numpyro or their relatives; a key, if any, comes first."
        )
    if posterior.start.ndim != 1:
        raise ValueError(f"{method} takes one Posterior: map it over this batch with jax.vmap.")


def takes_posteriors(function: Function) -> Function:
    """Run a public function under the usual settings, with its posteriors in that precision."""

    def adopted(argument: Any) -> Any:
        if isinstance(argument, Mapping) and any(map(_is_posterior, argument.values())):
            return {label: adopted(value) for label, value in argument.items()}
        if isinstance(argument, list | tuple) and any(map(_is_posterior, argument)):
            return list(map(adopted, argument))
        if not _is_posterior(argument):
            return argument
        posterior = on_device(argument)
        if isinstance(posterior.target, HostTarget) and is_eager(posterior):
            posterior.target.require_unchanged()
        start, draws = in_working_dtype((posterior.start, posterior.draws))
        return dataclasses.replace(posterior, start=start, draws=draws)

    @usual_settings()
    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        return function(*map(adopted, args), **{name: adopted(x) for name, x in options.items()})

    return cast(Function, call)


def _is_posterior(argument: Any) -> bool:
    return isinstance(argument, Posterior)


def key_first(estimator: Function) -> Function:
    """As `takes_posteriors`, and explain a misplaced key, where Python would blame the rest."""
    estimator = takes_posteriors(estimator)

    @functools.wraps(estimator)
    def checked(*args: Any, **options: Any) -> Any:
        if isinstance(args[0] if args else options.get("key", options.get("posterior")), Posterior):
            raise TypeError(
                f"The key comes first: jc.{estimator.__name__}(key, posterior), with a key such "
                "as jax.random.key(0)."
            )
        return estimator(*args, **options)

    return cast(Function, checked)


def require_draws(key: Array, posterior: Posterior, method: str, *, dense: bool = True) -> Array:
    """Check the arguments of an estimator that works from draws, and return the draws."""
    require_posterior(posterior, method)
    require_key(key, method)
    if posterior.draws is None:
        for message in posterior.findings.only("rounded_draws", "sampler_rounding").messages(()):
            raise ValueError(f"{method} needs posterior draws; jc.evidence does not. {message}")
        raise ValueError(
            f"{method} needs posterior draws, and this Posterior has none. Build it with "
            "jc.from_draws, or use jc.evidence, jc.laplace or jc.copula_laplace, which need none."
        )
    if dense:
        num_chains, length, dimension = posterior.draws.shape
        require_dense_size(dimension, num_chains * length)
    return posterior.draws

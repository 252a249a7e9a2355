"""The way back: a fitted density as another library's distribution or sampler."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcopula._results.approximation import Approximation
from jaxcopula._results.evidence import Evidence
from jaxcopula._results.export.array_view import ArrayView
from jaxcopula._runtime.extras import import_extra


def to_numpyro(approximation: Approximation | Evidence) -> Any:
    """A fitted density as a NumPyro distribution, for use as a prior, a guide or a proposal.

    If the position is one array, that is the distribution's value. Otherwise the value is a
    vector of all its entries, and `distribution.unravel(value)` gives the position.
    """
    import_extra("numpyro", "numpyro", "to_numpyro")
    from jaxcopula._results.export.for_numpyro import FittedDistribution

    return FittedDistribution(ArrayView.of(_approximation(approximation)))


def to_tfp(approximation: Approximation | Evidence) -> Any:
    """A fitted density as a TensorFlow Probability distribution, with values as in `to_numpyro`."""
    import_extra("tensorflow_probability.substrates.jax", "tfp", "to_tfp")
    from jaxcopula._results.export.for_tfp import FittedDistribution

    return FittedDistribution(ArrayView.of(_approximation(approximation)))


def to_blackjax(
    approximation: Approximation | Evidence, logdensity_fn: Callable[[Any], Array]
) -> Any:
    """BlackJAX's independence Metropolis sampler, proposing from a fitted density.

    For starting points, for this sampler or any other, use `approximation.sample(key, n)`.

    Args:
        approximation: The fitted density, or a result that holds one.
        logdensity_fn: The log density of a position, on the constrained scale and with no Jacobian.

    Returns:
        A `blackjax.SamplingAlgorithm`, with `init(position)` and `step(key, state)`.
    """
    import blackjax

    fitted = _approximation(approximation)

    def propose(key: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], fitted.sample(key, 1))

    def log_proposal(origin: Any, destination: Any) -> Array:
        return fitted.log_prob(destination.position)

    return blackjax.irmh(logdensity_fn, propose, log_proposal)


def _approximation(source: Any) -> Approximation:
    approximation = source.approximation if isinstance(source, Evidence) else source
    if not isinstance(approximation, Approximation):
        raise TypeError(
            f"Expected result.approximation, not {type(approximation).__name__}. A result that was "
            "loaded from a file has none: run the estimator again."
        )
    if approximation.origin.ndim != 1:
        raise ValueError("This is a batch. Pick one with jax.tree.map(lambda x: x[i], results).")
    return approximation

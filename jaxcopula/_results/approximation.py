"""A fitted density, in the user's own pytree and constrained coordinates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtri

from jaxcopula._model.coordinates import Coordinates
from jaxcopula._proposals.base import Density, DensityWithMargins
from jaxcopula._runtime.arguments import require_count, require_key
from jaxcopula._runtime.settings import usual_settings
from jaxcopula._runtime.staging import is_concrete, lightly_compiled, pytree_dataclass

# The trapezoid rule over normal scores, which converges geometrically for smooth integrands.
_QUADRATURE_SCORES = np.linspace(-8.0, 8.0, 1025)


@pytree_dataclass
class Approximation:
    """The normalised density that an estimator fitted to the posterior.

    Its methods take and return positions like the user's own. A position may have leading batch
    axes. The margins are known for the paper's seven estimators, when bounds act on each entry
    separately.
    """

    density: Density
    coordinates: Coordinates
    origin: Array  # any flat point: it fixes the dtype and the shapes

    @usual_settings()
    def log_prob(self, position: Any) -> Array:
        """The log density, which is -inf outside the support."""
        return _log_prob(self, _as_arrays(position))

    @usual_settings()
    def sample(self, key: Array, n: int) -> Any:
        """Independent draws: a position whose every leaf has a new first axis of length `n`."""
        require_key(key, "sample")
        require_count("n", n)
        return _sample(self, key, n)

    @usual_settings()
    def marginal_log_prob(self, position: Any) -> Any:
        """The log marginal density of each parameter at its entry of `position`."""
        self._require_margins()
        return _marginal_log_prob(self, _as_arrays(position))

    @usual_settings()
    def marginal_quantile(self, probability: Any) -> Any:
        """Each parameter's quantile, as a position with the leading shape of `probability`."""
        self._require_margins()
        probability = jnp.asarray(probability, float)
        if is_concrete(probability) and not np.all((probability > 0) & (probability < 1)):
            raise ValueError(f"probability must lie strictly between 0 and 1, not {probability}.")
        return _quantile_at_scores(self, ndtri(probability))

    @usual_settings()
    def marginal_expectation(self, function: Callable[[Array], Array]) -> Any:
        """E[function(theta)] for each parameter theta, by quadrature, as a position.

        Args:
            function: Applied entry by entry, such as `jnp.square`.
        """
        self._require_margins()
        scores = jnp.asarray(_QUADRATURE_SCORES, float)
        weights = jax.nn.softmax(-(scores**2) / 2)
        return jax.tree.map(
            lambda nodes: jnp.tensordot(weights, function(nodes), 1, precision="highest"),
            _quantile_at_scores(self, scores),
        )

    def __repr__(self) -> str:
        family = type(self.density).__name__
        return f"Approximation({family}, {len(self.coordinates.names)} parameters)"

    def _require_margins(self) -> None:
        if not (isinstance(self.density, DensityWithMargins) and self.coordinates.elementwise):
            raise ValueError(
                "This approximation has no closed-form margins, because its density or its bounds "
                "tie parameters together. Estimate them from approximation.sample(key, n)."
            )

    def _flatten(self, position: Any) -> tuple[Array, tuple[int, ...]]:
        """Flat rows for a batch of positions, and the shape of the batch."""
        template = jax.eval_shape(lambda: self.coordinates.constrain(self.origin)[0])
        structure: Any
        shapes, structure = jax.tree.flatten(template)
        leaves, found = jax.tree.flatten(position)
        batch = leaves[0].shape[: leaves[0].ndim - shapes[0].ndim] if leaves else ()
        if structure != found or any(
            leaf.shape != batch + one.shape for leaf, one in zip(leaves, shapes, strict=True)
        ):
            raise ValueError(
                f"Expected a position of shape {jax.tree.map(jnp.shape, template)}, perhaps with "
                f"leading batch axes, but got {jax.tree.map(jnp.shape, position)}."
            )
        rows = [
            leaf.astype(self.origin.dtype).reshape(int(np.prod(batch)), *one.shape)
            for leaf, one in zip(leaves, shapes, strict=True)
        ]
        flat = jax.vmap(self.coordinates.unconstrain)(structure.unflatten(rows))
        return flat.astype(self.origin.dtype), batch

    def _slopes(self, flat: Array) -> Array:
        """The derivative of each constrained entry in its own flat coordinate."""

        def entries(point: Array) -> Array:
            return ravel_pytree(self.coordinates.constrain(point)[0])[0]

        return jax.jvp(entries, (flat,), (jnp.ones_like(flat),))[1]


def _as_arrays(position: Any) -> Any:
    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(x) for x in jax.tree.leaves(node))

    return jax.tree.map(jnp.asarray, position, is_leaf=is_numbers)


def _with_batch_shape(rows: Any, batch: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), rows)


@lightly_compiled
def _log_prob(approximation: Approximation, position: Any) -> Array:
    flat, batch = approximation._flatten(position)
    inside = jnp.isfinite(flat)
    flat = jnp.where(inside, flat, approximation.origin)
    log_jacobian = jax.vmap(approximation.coordinates.constrain)(flat)[1]
    values = approximation.density.log_prob(flat) - log_jacobian
    return jnp.where(jnp.all(inside, axis=1), values, -jnp.inf).reshape(batch)


@lightly_compiled(static_argnames="num_draws")
def _sample(approximation: Approximation, key: Array, num_draws: int) -> Any:
    flat = approximation.density.sample(key, num_draws)
    return jax.vmap(approximation.coordinates.constrain)(flat)[0]


@lightly_compiled
def _marginal_log_prob(approximation: Any, position: Any) -> Any:
    flat, batch = approximation._flatten(position)
    inside = jnp.isfinite(flat)
    flat = jnp.where(inside, flat, approximation.origin)
    log_slopes = jnp.log(jnp.abs(jax.vmap(approximation._slopes)(flat)))
    values = jnp.where(inside, approximation.density.marginal_log_prob(flat) - log_slopes, -jnp.inf)
    _, unravel = ravel_pytree(approximation.coordinates.constrain(approximation.origin)[0])
    return _with_batch_shape(jax.vmap(unravel)(values), batch)


@lightly_compiled
def _quantile_at_scores(approximation: Any, scores: Array) -> Any:
    # A decreasing transform swaps the tails.
    directions = jnp.where(approximation._slopes(approximation.origin) < 0, -1, 1)
    flat = approximation.density.marginal_quantile(scores.reshape(-1, 1) * directions)
    return _with_batch_shape(jax.vmap(approximation.coordinates.constrain)(flat)[0], scores.shape)

"""An unbiased estimate of the integral over the latent variables, from a few draws of them."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.target import evaluate
from jaxcopula._structure.funnels.collapsed import Collapsed

_TAIL = 0.55  # over the fourth root of the count, which keeps the variance that it adds the same


def normals_needed(collapsed: Collapsed, num_pairs: int) -> int:
    return 1 + len(collapsed.means) * (1 if collapsed.is_normal else num_pairs)


def drawn_integrals(collapsed: Collapsed, shared: Array, normals: Array) -> tuple[Array, Array]:
    """Return the log estimate at each row of `shared`, and a point of the whole posterior for each.

    Unless the conditional density is itself normal, the draws come in antithetic pairs and have
    heavier tails, since a skewed one outruns its normal.
    """
    return collapsed.in_chunks(_integrals, collapsed, (shared, normals))


def _integrals(collapsed: Collapsed, rows: tuple[Array, Array]) -> tuple[Array, Array]:
    shared, lots = rows[0], jax.scipy.special.ndtr(rows[1][:, 0])
    standard = rows[1][:, 1:].T.reshape(-1, len(collapsed.means), len(shared))
    hierarchy, fitted = collapsed.hierarchy, collapsed.conditionals(shared)
    scores, log_q = standard, -(standard**2 + math.log(2 * math.pi)) / 2
    if not collapsed.is_normal:
        tail = _TAIL * max(standard.shape[1], 4) ** -0.25
        scores, narrowing = jnp.sinh(tail * standard) / tail, 1 - tail**2 / 2
        scores = narrowing * jnp.concatenate([scores, -scores])
        log_q = jnp.tile(log_q - jnp.log(narrowing * jnp.cosh(tail * standard)), (2, 1, 1))
    points = hierarchy.join(shared, jax.vmap(lambda x: fitted.colour(hierarchy, x))(scores))
    logs = evaluate(collapsed.whole, points) - jnp.sum(log_q, axis=1) + fitted.log_volumes
    logs = jnp.where((logs < jnp.inf) & (collapsed.margins(shared) > 0), logs, -jnp.inf)
    total = jax.nn.logsumexp(logs, axis=0)
    if len(logs) == 1:
        return total, points[0]
    chosen = jnp.sum(lots > jnp.cumsum(jnp.exp(logs - total), axis=0)[:-1], axis=0)
    return total - math.log(len(logs)), points[chosen, jnp.arange(len(shared))]

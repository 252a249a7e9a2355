"""An unbiased estimate of the integral over the latent variables, from a few draws of them."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._model.target import evaluate
from jaxcopula._runtime.staging import compiled
from jaxcopula._structure.funnels.collapsed import Collapsed

_TAIL = 0.55  # over the fourth root of the count, which keeps the variance that it adds the same


@compiled
def drawn_integrals(collapsed: Collapsed, shared: Array, normals: Array) -> tuple[Array, Array]:
    """Return the log estimate at each row of `shared`, and a point of the whole posterior for each.

    `normals` are (draw, latent, row). Unless the conditional density is itself normal, they are
    taken in antithetic pairs and given heavier tails, since a skewed one outruns its normal.
    """
    hierarchy, fitted = collapsed.hierarchy, collapsed.conditionals(shared)
    scores, log_q = normals, -(normals**2 + math.log(2 * math.pi)) / 2
    if not collapsed.is_normal:
        tail = _TAIL * max(normals.shape[1], 4) ** -0.25
        scores, narrowing = jnp.sinh(tail * normals) / tail, 1 - tail**2 / 2
        scores = narrowing * jnp.concatenate([scores, -scores])
        log_q = jnp.tile(log_q - jnp.log(narrowing * jnp.cosh(tail * normals)), (2, 1, 1))
    points = hierarchy.join(shared, jax.vmap(lambda x: fitted.colour(hierarchy, x))(scores))
    logs = evaluate(collapsed.whole, points) - jnp.sum(log_q, axis=1) + fitted.log_volumes
    logs = jnp.where((logs < jnp.inf) & (collapsed.margins(shared) > 0), logs, -jnp.inf)
    return jax.nn.logsumexp(logs, axis=0) - math.log(len(logs)), points[0]

"""Integrating out each cluster's effect by adaptive Gauss-Hermite quadrature."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.effects.clusters import ClusteredModel, Densities, Integrands, clustered_model
from jaxcopula._model.effects.effect_modes import Frames, find_frames
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.checks import Check, Findings
from jaxcopula._runtime.staging import compiled, pytree_dataclass, static_field

QUADRATURE_NOT_CONVERGED = Check(
    "quadrature_not_converged",
    "The quadrature has not converged: a finer rule than num_nodes={num_nodes} moves the log "
    "density by {logdensity_error:.2g}, and the evidence may be off by as much. Raise num_nodes. "
    "If that does not help, the effect's density is bounded, kinked or has several modes: "
    "transform the effect to the whole line, or use jc.average_out.",
)
_MAX_ERROR = 0.01
# By the size of the effect: nodes an axis, and how many times more the audit uses.
_DEFAULT_NODES = {1: 21, 2: 11, 3: 9}
_REFINEMENT = {1: 3, 2: 2, 3: 2}
_MIN_NODES, _MAX_NODES = 3, 100
# The audit's rule also reaches further, to see mass in a heavy tail or a second mode.
_AUDIT_STRETCH = 1.2


@pytree_dataclass
class QuadratureDensity:
    """A log density of the parameters alone, whose effects are integrated by quadrature."""

    model: ClusteredModel
    densities: Densities = static_field()
    num_nodes: int = static_field()

    num_audits = 16

    def __call__(self, position: Any, *args: Any) -> Array:
        integrands = Integrands.freeze(self.model, self.densities, position, args)
        return _log_density(integrands, self.num_nodes)

    def audit(self, position: Any, *args: Any) -> Findings:
        """Measure the error at one position against a finer and wider rule."""
        return _audit(Integrands.freeze(self.model, self.densities, position, args), self.num_nodes)


@compiled(static_argnames="num_nodes")
def _log_density(integrands: Integrands, num_nodes: int) -> Array:
    frames = find_frames(integrands)
    return integrands.log_density(_log_integrals(integrands, frames, num_nodes))


@compiled(static_argnames="num_nodes")
def _audit(integrands: Integrands, num_nodes: int) -> Findings:
    frames = find_frames(integrands)
    size = integrands.model.effect_size
    wider = frames._replace(factors=_AUDIT_STRETCH * frames.factors)
    more_nodes = _REFINEMENT[size] * max(num_nodes, _DEFAULT_NODES[size])
    coarse = _log_integrals(integrands, frames, num_nodes)
    fine = _log_integrals(integrands, wider, more_nodes)
    error = jnp.abs(jnp.sum(jnp.where(fine == coarse, 0, fine - coarse)))
    return integrands.model.check_indices() | QUADRATURE_NOT_CONVERGED.fires(
        ~(error <= _MAX_ERROR), logdensity_error=error, num_nodes=num_nodes
    )


def integrate_out(
    log_prior: Callable[..., Any],
    log_effect_prior: Callable[..., Any],
    log_likelihood: Callable[..., Any],
    data: Any,
    clusters: Any = None,
    *,
    effect_shape: int | tuple[int, ...] = (),
    num_clusters: int | None = None,
    num_nodes: int | None = None,
) -> Callable[..., Array]:
    """Integrate one latent effect a cluster out of a model, by adaptive Gauss-Hermite quadrature.

    The result is the log density of the remaining parameters,

        log p(position) + sum over clusters of
            log integral p(effect | position) prod over rows p(row | effect, position) d effect.

    Every estimator takes it, and it can be differentiated and sampled. `from_draws` and
    `from_logdensity` check it against a finer rule: the difference joins the result's standard
    error, and flags the result if it is over 0.01.

    Args:
        log_prior: `log_prior(position)`, for the parameters. All three densities return a scalar,
            include their constants, and receive the result's `*args`, if any, last.
        log_effect_prior: `log_effect_prior(position, effect)`, for one cluster's effect, which
            ranges over the whole real line in each entry.
        log_likelihood: `log_likelihood(position, effect, row)`, for one row of the data.
        data: A pytree of arrays whose first axis runs over rows, or a DataFrame.
        clusters: Each row's cluster, as whole numbers from 0 or as text, in any order. Clusters
            may differ in size. By default a row is a whole cluster, which suits observations
            that stay dependent given the effect.
        effect_shape: The shape of one effect, with one to three entries.
        num_clusters: If given, `clusters` must lie in `range(num_clusters)`. It is needed only
            if `clusters` is traced.
        num_nodes: Nodes along each axis, from 3 to 100. The default is 21, 11 or 9 for effects of
            one, two or three entries.

    Returns:
        `logdensity_fn(position, *args)`. It is a pytree that holds a copy of the data, and new
        data of the same shape do not compile again. Like any Python function, it reads outside
        variables whenever it is called, and a `Posterior` fixes them when it is built.
    """
    densities = Densities(log_prior, log_effect_prior, log_likelihood)
    model = clustered_model(densities, data, clusters, num_clusters, effect_shape)
    if model.effect_size not in _DEFAULT_NODES:
        raise ValueError(
            f"An effect of {model.effect_size} entries is past the limit of {max(_DEFAULT_NODES)} "
            "for quadrature, whose cost grows exponentially. Use jc.average_out."
        )
    if num_nodes is None:
        num_nodes = _DEFAULT_NODES[model.effect_size]
    require_count("num_nodes", num_nodes, _MIN_NODES)
    if num_nodes > _MAX_NODES:
        raise ValueError(
            f"num_nodes is {num_nodes}, past the limit of {_MAX_NODES}. An effect that needs more "
            "is too far from normal for quadrature: transform it, or use jc.average_out."
        )
    return QuadratureDensity(model, densities, int(num_nodes))


def _log_integrals(integrands: Integrands, frames: Frames, num_nodes: int) -> Array:
    rule = _hermite_rule(num_nodes, integrands.model.effect_size)
    nodes, log_weights = (jnp.asarray(part, integrands.dtype) for part in rule)

    def log_terms(index: Array) -> Array:
        return integrands.log_joints(frames.place(nodes[index])) + log_weights[index]

    return integrands.log_sums(log_terms, len(nodes))[0] + frames.log_volumes


@functools.cache
def _hermite_rule(num_nodes: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights for a plain integral of something close to a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(num_nodes)
    grid = np.array(list(itertools.product(range(num_nodes), repeat=size)))
    return nodes[grid], np.sum((np.log(weights) + nodes**2 / 2)[grid], axis=1)

"""A model whose rows of data fall into clusters, each with a latent effect of its own."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.checks import Check, Findings, Severity, raise_if_unusable
from jaxcopula._runtime.staging import is_concrete, pytree_dataclass, static_field
from jaxcopula._runtime.tracing.density import FrozenDensity, freeze_density
from jaxcopula._runtime.tracing.frozen import snapshot

CLUSTER_OUT_OF_RANGE = Check(
    "cluster_out_of_range",
    "Row {stray_row} of the data has the cluster index {stray_cluster}, which is outside 0 to "
    "{last_cluster}, so the row belongs to no cluster. Number the clusters from 0, check "
    "num_clusters, and drop rows whose cluster is missing.",
    Severity.UNUSABLE,
)
# Rows times points in one step of a sum over points: memory does not grow with their number.
_STEP_ELEMENTS = 2**16


class Densities(NamedTuple):
    """The user's three functions, as they were given."""

    log_prior: Callable[..., Any]
    log_effect_prior: Callable[..., Any]
    log_likelihood: Callable[..., Any]


@pytree_dataclass
class ClusteredModel:
    """The rows of data, and the cluster of each.

    Rows are summed into their clusters by index, so clusters of unequal size need no padding.
    """

    data: Any
    clusters: Array  # (row,)
    num_clusters: int = static_field()
    effect_shape: tuple[int, ...] = static_field()

    @property
    def effect_size(self) -> int:
        return math.prod(self.effect_shape)

    def check_indices(self) -> Findings:
        return _check_indices(self.clusters, self.num_clusters)


@pytree_dataclass
class Integrands:
    """Each cluster's density as a function of its effect, at one value of the parameters.

    Effects are flat, of shape (cluster, effect_size), and results have the shape (cluster,).
    """

    model: ClusteredModel
    position: Any
    args: tuple[Any, ...]
    densities: dict[str, FrozenDensity]

    @classmethod
    def freeze(
        cls,
        model: ClusteredModel,
        densities: Densities,
        position: Any,
        args: tuple[Any, ...],
        sampled_effect: jax.ShapeDtypeStruct | None = None,
    ) -> "Integrands":
        """Freeze the densities as they stand. Effects drawn from their prior need no density."""
        model, position, args = snapshot((model, position, args))
        dtype = _dtype(position) if sampled_effect is None else sampled_effect.dtype
        effect = jax.ShapeDtypeStruct(model.effect_shape, dtype)
        row = jax.tree.map(
            lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), model.data
        )
        inputs: dict[str, tuple[Any, ...]] = {
            "log_prior": ((position,), *args),
            "log_effect_prior": ((position, effect), *args),
            "log_likelihood": ((position, effect), row, *args),
        }
        if sampled_effect is not None:
            del inputs["log_effect_prior"]
        frozen = {
            name: freeze_density(_of_one_point(getattr(densities, name)), *examples)
            for name, examples in inputs.items()
        }
        return cls(model, position, args, frozen)

    @property
    def dtype(self) -> Any:
        return _dtype(self.position)

    def log_likelihoods(self, effects: Array) -> Array:
        model = self.model

        def one_row(effect: Array, row: Any) -> Array:
            return self._call("log_likelihood", effect.reshape(model.effect_shape), row)

        effects = effects.at[model.clusters].get(mode="clip")
        rows = jax.vmap(one_row)(effects, model.data)
        return jax.ops.segment_sum(rows, model.clusters, model.num_clusters, mode="clip")

    def log_joints(self, effects: Array) -> Array:
        shaped = effects.reshape(-1, *self.model.effect_shape)
        priors = jax.vmap(lambda effect: self._call("log_effect_prior", effect))(shaped)
        return priors + self.log_likelihoods(effects)

    def log_density(self, log_integrals: Array) -> Array:
        """The log density of the parameters, given each cluster's log integral."""
        total = self._call("log_prior") + jnp.sum(log_integrals)
        # A sampler that calls the density never sees the audit, so stray rows must show here.
        return jnp.where(self.model.check_indices().is_reliable(), total, jnp.nan)

    def log_sums(self, log_terms: Callable[[Array], Array], count: int) -> tuple[Array, Array]:
        """The logs of each cluster's sum of `count` terms, and of its sum of their squares.

        `log_terms` maps the index of a point to that point's log term in every cluster.
        """
        width = max(len(self.model.clusters), self.model.num_clusters) * self.model.effect_size
        num_steps = -(-count // max(1, _STEP_ELEMENTS // width))
        step_size = -(-count // num_steps)

        def step(indices: Array) -> Array:
            terms = jax.vmap(log_terms)(jnp.minimum(indices, count - 1))
            terms = jnp.where(indices[:, None] < count, terms, -jnp.inf)
            # A finite floor keeps gradients finite where a whole step has no mass.
            terms = jnp.maximum(terms, jnp.finfo(self.dtype).min / 4)
            return jnp.stack([jax.nn.logsumexp(terms, 0), jax.nn.logsumexp(2 * terms, 0)])

        indices = jnp.arange(num_steps * step_size, dtype=jnp.int32).reshape(num_steps, step_size)
        sums = step(indices[0])
        if num_steps > 1:
            sums, _ = jax.lax.scan(
                jax.checkpoint(lambda sums, at: (jnp.logaddexp(sums, step(at)), None)),
                jnp.full_like(sums, jnp.finfo(self.dtype).min),
                indices,
            )
        first, second = jnp.where(sums > jnp.finfo(self.dtype).min / 8, sums, sums - jnp.inf)
        return first, second

    def _call(self, name: str, *inputs: Any) -> Array:
        value = self.densities[name]((self.position, *inputs[:1]), *inputs[1:], *self.args)
        if jnp.shape(value) != ():
            raise ValueError(
                f"{name} must return one scalar, but it returned the shape {jnp.shape(value)}. "
                f"Sum its terms, and check that effect_shape={self.model.effect_shape} is the "
                "shape of one cluster's effect."
            )
        return jnp.asarray(value, self.dtype)


def _dtype(position: Any) -> Any:
    return jnp.result_type(*jax.tree.leaves(position), 1.0)


def _of_one_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """Take the position and the effect as one input, since both are differentiated."""
    return lambda point, *others: function(*point, *others)


def clustered_model(
    densities: Densities,
    data: Any,
    clusters: Any,
    num_clusters: int | None,
    effect_shape: int | tuple[int, ...],
) -> ClusteredModel:
    """Check what the user passed, and number the clusters from 0."""
    for name, function in densities._asdict().items():
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    shape = tuple(effect_shape) if isinstance(effect_shape, tuple | list) else (effect_shape,)
    for size in shape:
        require_count("Each entry of effect_shape", size)

    data, num_rows = _as_rows(data)
    indices, num_clusters = _as_indices(clusters, num_clusters, num_rows)
    return ClusteredModel(data, indices, num_clusters, shape)


def _as_rows(data: Any) -> tuple[Any, int]:
    if hasattr(data, "columns"):
        data = {name: np.asarray(data[name]) for name in data.columns}
    # A copy in NumPy, since JAX's would be rounded to the caller's precision.
    data = jax.tree.map(lambda leaf: np.array(leaf) if is_concrete(leaf) else leaf, data)
    leaves = jax.tree.leaves(data)
    if any(leaf.dtype.kind not in "biuf" for leaf in leaves):
        raise ValueError("data must hold only numbers: code or leave out columns of text.")
    sizes = {leaf.shape[0] if leaf.ndim else 0 for leaf in leaves}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            "data must be arrays whose first axis runs over the same rows, but their shapes are "
            f"{[leaf.shape for leaf in leaves[:8]]}. Close over values that all rows share."
        )
    return data, sizes.pop()


def _as_indices(clusters: Any, num_clusters: int | None, num_rows: int) -> tuple[Array, int]:
    if clusters is None:
        clusters = np.arange(num_rows)
    concrete = is_concrete(clusters)
    labels = np.asarray(clusters) if concrete else clusters
    if labels.shape != (num_rows,):
        raise ValueError(
            f"clusters has the shape {labels.shape}, but it needs one label for each of the "
            f"{num_rows} rows of data."
        )
    if concrete:
        labels = _whole_numbers(labels)
    if labels.dtype.kind not in "iu" or (num_clusters is None and not concrete):
        raise TypeError("Inside jit or vmap, clusters must be integers, and num_clusters given.")

    limit = int(labels.max()) + 1 if num_clusters is None else num_clusters
    if num_clusters is not None:
        require_count("num_clusters", num_clusters)
    raise_if_unusable(_check_indices(labels, limit), ())
    if num_clusters is None:
        distinct, labels = np.unique(labels, return_inverse=True)
        num_clusters = len(distinct)
    return jnp.asarray(labels, jnp.int32), int(num_clusters)


def _whole_numbers(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind in "iub":
        return labels.astype(np.int64)
    if all(isinstance(label, str) for label in labels):
        return np.unique(labels, return_inverse=True)[1]
    for row, label in enumerate(labels.tolist()):
        if not (isinstance(label, str) or (isinstance(label, int | float) and label % 1 == 0)):
            raise ValueError(
                f"Row {row} of the data has the cluster {label!r}. Label clusters with whole "
                "numbers or text, and drop rows whose cluster is missing."
            )
    return labels.astype(np.int64)


def _check_indices(indices: Any, num_clusters: int) -> Findings:
    stray = (indices < 0) | (indices >= num_clusters)
    row = stray.argmax()
    return CLUSTER_OUT_OF_RANGE.fires(
        stray.any(), stray_row=row, stray_cluster=indices[row], last_cluster=num_clusters - 1
    )

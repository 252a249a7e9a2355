"""A model made of named sites, as NumPyro, PyMC and TFP all have, seen from flat coordinates.

A site's *value* is on the user's scale. Its *free* value is the library's unconstrained one.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import entry_names, split_flat
from jaxcopula._model.screening import require_size
from jaxcopula._model.transforms import Shape
from jaxcopula._runtime.arguments import require_count
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.staging import lightly_compiled, pytree_dataclass, static_field
from jaxcopula._runtime.tracing.density import FrozenDensity, freeze_density
from jaxcopula._runtime.tracing.frozen import Frozen, freeze

Sites = dict[str, Any]

_NUDGE = 0.1
_MAX_SHARE_SATURATED = 0.002

SATURATED = Check(
    "saturated",
    "{num_saturated} draws lie so near a bound, most often in {saturated_parameter}, that rounding "
    "has lost their position and distorts the density there, so the estimate is biased. Sample in "
    "float64, or use a prior with less mass at the bound. With NumPyro, also keep the "
    'unconstrained draws: mcmc.run(..., extra_fields=("z.<site>",)).',
)


@pytree_dataclass
class Layout:
    """Where each site's free value lies in a flat vector."""

    sites: tuple[str, ...] = static_field()
    shapes: tuple[Shape, ...] = static_field()
    # Among all the sites' entries in order, those that are no parameters. They are held at zero.
    left_out: tuple[int, ...] = static_field(default=())

    @property
    def kept(self) -> np.ndarray:
        return np.delete(np.arange(sum(map(math.prod, self.shapes))), self.left_out)

    def split(self, flat: Array) -> Sites:
        if self.left_out:
            flat = jnp.zeros(len(flat) + len(self.left_out), flat.dtype).at[self.kept].set(flat)
        return dict(zip(self.sites, split_flat(flat, self.shapes), strict=True))

    def join(self, free: Sites) -> Array:
        flat = jnp.concatenate([jnp.ravel(free[site]) for site in self.sites] or [jnp.zeros(0)])
        return flat[self.kept] if self.left_out else flat


@pytree_dataclass
class SiteCoordinates:
    """Coordinates in which one site's support may depend on the values of others."""

    to_values: Frozen  # free -> (values, log Jacobian)
    to_free: Frozen  # values -> free
    layout: Layout
    names: tuple[str, ...] = static_field()
    entrywise_transforms: bool = static_field()
    moving_sites: tuple[str, ...] = static_field()  # those whose bounds depend on other sites
    transformed_sites: tuple[str, ...] = static_field()

    @property
    def elementwise(self) -> bool:
        return self.entrywise_transforms and not self.moving_sites

    @property
    def is_identity(self) -> bool:
        return not self.transformed_sites and not self.layout.left_out

    def constrain(self, flat: Array) -> tuple[Sites, Array]:
        return jax.tree.map(lambda x: x.astype(flat.dtype), self.to_values(self.layout.split(flat)))

    def unconstrain(self, position: Sites) -> Array:
        return self.layout.join(self.to_free(position))


@pytree_dataclass
class SiteTarget:
    log_density: FrozenDensity  # free -> scalar, Jacobians included
    layout: Layout
    batch_size: int | None = static_field()

    def __call__(self, flat: Array) -> Array:
        return self.log_density(self.layout.split(flat)).astype(flat.dtype)


def trace_target(
    log_density: Callable[[Sites], Array], layout: Layout, batch_size: int | None
) -> SiteTarget:
    if batch_size is not None:
        require_count("batch_size", batch_size)
    free = _abstract(dict(zip(layout.sites, layout.shapes, strict=True)))
    return SiteTarget(freeze_density(log_density, free), layout, batch_size)


def trace_coordinates(
    to_values: Callable[[Sites], tuple[Sites, Array]],
    to_free: Callable[[Sites], Sites],
    *,
    shapes: Mapping[str, Shape],
    free_shapes: Mapping[str, Shape],
    entrywise_transforms: bool,
    unused: Mapping[str, np.ndarray] | None = None,
) -> SiteCoordinates:
    """See `SiteCoordinates` for the two functions. `unused` marks free entries to leave out."""
    sites = tuple(sorted(shapes))  # the order in which JAX flattens a dict
    layout = Layout(sites, tuple(tuple(free_shapes[site]) for site in sites))
    if unused:
        marks = [np.broadcast_to(unused.get(site, False), free_shapes[site]) for site in sites]
        left_out = np.flatnonzero(np.concatenate(marks, axis=None))
        layout = Layout(sites, layout.shapes, tuple(left_out.tolist()))
    require_size(len(layout.kept))
    names = entry_names(sites, layout.shapes)
    free, values = _abstract(free_shapes), _abstract(shapes)
    forward = freeze(to_values, free)
    jaxpr, sources = forward.computation.jaxpr, forward.dependencies()
    return SiteCoordinates(
        forward,
        freeze(to_free, values),
        layout,
        tuple(names[index] for index in layout.kept),
        entrywise_transforms and not layout.left_out,
        tuple(site for index, site in enumerate(sites) if sources[index] - {index}),
        tuple(
            site
            for site, value in zip(sites, jaxpr.outvars, strict=False)
            if not any(value is variable for variable in jaxpr.invars)
        ),
    )


def _abstract(shapes: Mapping[str, Shape]) -> Sites:
    return {site: jax.ShapeDtypeStruct(x, jnp.result_type(float)) for site, x in shapes.items()}


@lightly_compiled
def flatten_draws(
    coordinates: SiteCoordinates, values: Sites, free: Sites
) -> tuple[Array, Findings]:
    """Flat (chain, draw, dimension) draws from `values`, or from `free` for the sites it has."""

    def one_draw(position: Sites, known: Sites) -> tuple[Array, Array]:
        dtype = jnp.result_type(*position.values())
        position = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, jnp.nan), position)
        flat = coordinates.layout.join(coordinates.to_free(position) | known).astype(dtype)
        return flat, _is_saturated(coordinates, flat)

    flat, saturated = jax.vmap(jax.vmap(one_draw))(values, free)
    count = jnp.sum(jnp.any(saturated, axis=-1))
    return flat, SATURATED.fires(
        count > max(1, _MAX_SHARE_SATURATED * flat.shape[0] * flat.shape[1]),
        num_saturated=count,
        saturated_parameter=jnp.argmax(jnp.sum(saturated, axis=(0, 1))),
    )


def _is_saturated(coordinates: SiteCoordinates, flat: Array) -> Array:
    """Whether a small step toward the bound is lost on the way to the user's scale and back.

    The libraries evaluate the prior on that scale, so their density is wrong at such a point even
    when the free draws were kept.
    """
    layout = coordinates.layout
    transformed = np.repeat(
        [site in coordinates.transformed_sites for site in layout.sites],
        [math.prod(shape) for shape in layout.shapes],
    )[layout.kept]
    nudged = flat + _NUDGE * jnp.sign(flat)
    back = coordinates.unconstrain(coordinates.constrain(nudged)[0])
    tolerance = _NUDGE / 2 + 1e-5 * jnp.abs(flat)
    return transformed & jnp.all(jnp.isfinite(flat)) & ~(jnp.abs(back - nudged) < tolerance)


def caution_scaled(site: str, cause: str) -> Findings:
    """`cause` is the library's word for what multiplies the site's log likelihood."""
    text = (
        f"The likelihood of {site!r} is scaled, so this is the evidence of a tempered or weighted "
        f"model, not the probability of the data. Remove the {cause}, unless that is how you "
        "count repeated observations."
    )
    return Check.literal("scaled_likelihood", text, Severity.CAUTION).fires()

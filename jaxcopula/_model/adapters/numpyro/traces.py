"""Running a NumPyro model at given values, and reading the sites of its trace."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers
from numpyro.distributions import biject_to, transforms

from jaxcopula._runtime.staging import is_concrete

Model = Callable[[], Any]  # with its arguments bound
Site = dict[str, Any]


def run_model(model: Model, substitute_fn: Callable[[Site], Any]) -> dict[str, Site]:
    substituted = handlers.substitute(model, substitute_fn=substitute_fn)
    return handlers.trace(handlers.seed(substituted, 0)).get_trace()


def at_origin(site: Site, offset: Any = 0.0) -> Any:
    """A continuous latent site's value when each of its free entries is `offset`."""
    if site["type"] != "sample" or site["value"] is not None:
        return None
    if site["fn"].support is None:
        raise ValueError(
            f"The latent site {site['name']!r} is discrete, or has no known support, so it cannot "
            "be integrated. Use one of NumPyro's own distributions."
        )
    if site["fn"].support.is_discrete:
        return None
    transform = site_transform(site)
    shape = (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())
    return transform(jnp.full(transform.inverse_shape(shape), offset, float))


def site_transform(site: Site) -> Any:
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError:
        raise ValueError(
            f"NumPyro cannot map the support of the site {site['name']!r} ({site['fn'].support}) "
            "to unconstrained space. Reparameterise it as you would for NUTS, for example with "
            "ProjectedNormalReparam."
        ) from None


def innermost(transform: Any) -> Any:
    while isinstance(transform, transforms.IndependentTransform):
        transform = transform.base_transform
    return transform


def layers(distribution: Any) -> Iterator[Any]:
    """A distribution and those that it wraps: plates, masks and `to_event` each add a layer."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def masks(site: Site) -> list[Any]:
    """The site's masks, each shaped to broadcast against its value."""
    return [
        (layer._mask if hasattr(layer._mask, "shape") else np.asarray(layer._mask))[
            (..., *[None] * layer.event_dim)
        ]
        for layer in layers(site["fn"])
        if isinstance(layer, distributions.MaskedDistribution)
    ]


def is_all_ones(value: Any) -> bool:
    return value is None or (is_concrete(value) and bool(np.all(np.asarray(value) == 1)))


def is_data(site: Site) -> bool:
    is_observed = site["type"] == "sample" and site["is_observed"]
    return is_observed and not any(isinstance(x, distributions.Unit) for x in layers(site["fn"]))


def counted(site: Site) -> np.ndarray:
    """Which entries of the site's value no mask hides. The masks must be concrete."""
    return np.all(
        np.broadcast_arrays(np.ones(jnp.shape(site["value"]), bool), *masks(site)), axis=0
    )


def wrapped_tfp(site: Site) -> Any:
    """The TFP distribution behind the site, if there is one."""
    return getattr([*layers(site["fn"])][-1], "tfp_dist", None)

"""Whether NumPyro's samples are the sampler's own draws, and recovering them if they are not.

Where a bound depends on another site, NumPyro may constrain its draws with that bound frozen at its
first value. The sampler itself is right, and so are its last state and its recorded energies.
"""

import contextlib
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.adapters.numpyro.energy import ENERGY_MISMATCH, SAME_ARGUMENTS
from jaxcopula._model.adapters.sites import SiteCoordinates, Sites, flatten_draws
from jaxcopula._runtime.checks import Check, Findings, Severity


def check_spare_sites(last_position: Sites, latent_sites: Collection[str]) -> Findings:
    """Warn of continuous sites that the sampler moved and the model lacks."""
    spare = [
        site
        for site, value in last_position.items()
        if site not in latent_sites and jnp.issubdtype(value.dtype, jnp.floating)
    ]
    if not spare:
        return Findings()
    text = (
        f"The sampler also moved {', '.join(map(repr, spare))}, which this model lacks, so it "
        f"sampled another model or another parameterisation. {SAME_ARGUMENTS}"
    )
    return Check.literal("spare_sites", text, Severity.CAUTION).fires()


def thaw(
    coordinates: SiteCoordinates,
    values: Sites,
    kept: Sites,
    suspects: list[str],
    mcmc: Any,
    arguments: tuple[Any, Any],
) -> tuple[Array, Findings]:
    """Flat draws with the frozen bounds undone, if every chain's last state confirms them."""
    num_chains = len(values[suspects[0]])
    shapes = dict(zip(coordinates.layout.sites, coordinates.layout.shapes, strict=True))
    last = {s: np.reshape(mcmc.last_state.z[s], (num_chains, *shapes[s])) for s in suspects}
    candidates: list[Sites] = []
    layout = coordinates.layout
    # This fails if the sampler has no such inverse, or made its bounds inside pmap.
    with contextlib.suppress(TypeError, jax.errors.UnexpectedTracerError):
        frozen = mcmc.sampler.postprocess_fn(*arguments)
        for guess in _as_frozen_last(values, frozen(last)):
            candidates.append(frozen(guess, invert=True))
    for free in [*candidates, {}]:
        draws, saturation = flatten_draws(coordinates, values, kept | free)
        expected = jax.vmap(layout.join)(jax.vmap(layout.split)(draws[:, -1]) | last)
        if not np.isnan(draws).any() and np.allclose(draws[:, -1], expected, 0, 1e-3):
            return draws, saturation
    raise ValueError(_frozen_bound_message(suspects))


def _as_frozen_last(values: Sites, anchors: Sites) -> Iterator[Sites]:
    """Guesses at the samples under the bounds that the sampler holds now.

    Chains run in sequence are constrained with the first one's bounds, but the sampler keeps the
    last one's. The two differ by a shift, or for an interval by a line, which is fitted to the
    chains' last states whenever that leaves a chain to spare as a check.
    """

    def fitted(site: str, with_slope: bool) -> np.ndarray:
        samples, y = np.asarray(values[site]), np.asarray(anchors[site], dtype=float)
        x = samples[:, -1].astype(float)
        x_offsets, y_offsets = x - x.mean(axis=0), y - y.mean(axis=0)
        slope = (x_offsets * y_offsets).sum(0) / (x_offsets**2).sum(0) if with_slope else 1
        return (y.mean(axis=0) + slope * (samples - x.mean(axis=0))).astype(samples.dtype)

    yield {site: values[site] for site in anchors}
    num_chains = len(next(iter(anchors.values())))
    for with_slope in (False, True)[: num_chains - 1]:
        yield {site: fitted(site, with_slope) for site in anchors}


def doubt_frozen_bounds(suspects: list[str], draws: Array, found: Findings) -> Findings:
    """Bare samples do not say where they came from: refuse them if they are provably wrong."""
    message = _frozen_bound_message(suspects)
    if np.isnan(draws).any():
        raise ValueError(f"Some draws are outside their bounds. {message}")
    if ENERGY_MISMATCH.name not in found.values:  # the sampler recorded no energies
        text = f"{message} Draws from any other source are not affected."
        return Check.literal("frozen_bounds", text, Severity.CAUTION).fires()
    if found.values[ENERGY_MISMATCH.name]:
        raise ValueError(message)
    return Findings()


def _frozen_bound_message(sites: list[str]) -> str:
    fields = tuple(f"z.{site}" for site in sites)
    return (
        f"The bounds of {', '.join(map(repr, sites))} depend on another site. In such a model "
        "NumPyro's get_samples() returns wrong values, computed with the bounds at the sampler's "
        f"start. Run mcmc.run(..., extra_fields={fields!r}) and pass the MCMC object itself."
    )

"""Whether NumPyro's samples are the model's own draws, and recovering them if they are not.

The density that the sampler recorded must be the model's, to within its rounding. And where a bound
depends on another site, NumPyro may constrain its draws with that bound frozen at its first value.
The sampler itself is then right, and so are its last state and its recorded energies.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.adapters.sites import SiteCoordinates, Sites, SiteTarget, flatten_draws
from jaxcopula._model.target import evaluate, evaluate_with_gradients
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.jaxprs import Step
from jaxcopula._runtime.staging import compiled, is_concrete, is_eager, lightly_compiled
from jaxcopula._runtime.tracing.rewriting import CALLS, as_usual, body_of, run_with

SAME_ARGUMENTS = "Pass the model, model_args and model_kwargs that were given to the sampler."

ENERGY_MISMATCH = Check(
    "energy_mismatch",
    "The model's log density differs from the one that the sampler recorded, by amounts that vary "
    "by {energy_gap:.3g} over the draws, so these are not its draws. " + SAME_ARGUMENTS + " If "
    'they are the same, keep the unconstrained draws: mcmc.run(..., extra_fields=("z.<site>",)).',
)

# How hardware may shorten the factors of a matrix product: the bits that it keeps, and whether it
# cuts the rest off or rounds. These are float32, TF32 both ways, and bfloat16.
_FLOAT32 = (23, False)
_PRODUCTS = (_FLOAT32, (10, False), (10, True), (7, False))
_MAX_GAP = 0.02
# What may be left unexplained, as a multiple of the rounding. Only products are imitated exactly.
_FLOAT32_SLACK, _PRODUCT_SLACK = 4, 0.6
_NUM_POINTS = 256


def check_energy(target: SiteTarget, draws: Array, energy: Array) -> Findings:
    """Compare the log density at every draw. A constant offset is no fault of the draws."""
    gaps, tolerance = _gaps(evaluate(target, draws), energy)
    step = max(1, len(gaps) // _NUM_POINTS)

    def rounding() -> tuple[Array, Array]:
        return gaps[::step], _rounding(target, draws.reshape(len(gaps), -1)[::step], False)

    return _judge(gaps, tolerance, rounding if energy.dtype == np.float32 else None)


def check_last_state(target: SiteTarget, draws: Array, state: Any) -> Findings:
    """Do the same from what every run keeps: the gradient at the end of each chain.

    One energy could not tell another model from another constant. A gradient that differs shows,
    to first order, how the densities differ over the draws.
    """
    layout, slopes = target.layout, getattr(state, "z_grad", None)
    if not isinstance(slopes, dict) or slopes.keys() != set(layout.sites):
        return Findings()
    if not is_eager((target, draws, slopes)):
        return Findings()

    def flat(sites: dict[str, Array]) -> np.ndarray:
        columns = [np.reshape(np.asarray(sites[x]), (len(draws), -1)) for x in layout.sites]
        return np.hstack(columns)[:, layout.kept]

    points, recorded = jax.device_put(flat(state.z).astype(draws.dtype)), flat(slopes)
    rows = np.asarray(draws).reshape(-1, draws.shape[-1])
    rows = rows[:: max(1, len(rows) // _NUM_POINTS)]
    offsets = np.where(np.isfinite(rows), rows - np.median(rows, axis=0), 0).T
    gradients = np.asarray(evaluate_with_gradients(target, points)[1])
    gaps = ((-recorded - gradients) @ offsets).ravel()

    def rounding() -> tuple[np.ndarray, np.ndarray]:
        errors = np.asarray(_rounding(target, points, True))
        return gaps, (errors @ offsets).reshape(len(_PRODUCTS), -1)

    return _judge(gaps, _MAX_GAP, rounding if recorded.dtype == np.float32 else None)


@lightly_compiled
def _gaps(log_densities: Array, energy: Array) -> tuple[Array, Array]:
    """Converters differ on the sign of `lp`. The tolerance allows for rounding in a long sum."""
    ours, energy = log_densities.ravel(), energy.ravel().astype(log_densities.dtype)
    first, second = -energy - ours, energy - ours
    gaps = jnp.where(_spread(first) <= _spread(second), first, second)
    return gaps, _MAX_GAP + 1e-5 * jnp.mean(jnp.abs(energy))


def _judge(gaps: Any, tolerance: Any, rounding: Callable[[], tuple[Any, Any]] | None) -> Findings:
    """`rounding` gives some of the gaps, and what each of the `_PRODUCTS` would make of those."""
    gap = _spread(gaps)
    differs = gap > tolerance
    if rounding is not None and (not is_concrete(differs) or differs):
        differs = differs & ~_is_rounding(*rounding(), tolerance)
    return ENERGY_MISMATCH.fires(differs, energy_gap=gap)


@lightly_compiled
def _spread(values: Array) -> Array:
    return jnp.std(values, axis=-1, where=jnp.isfinite(values))


@lightly_compiled
def _is_rounding(gaps: Array, errors: Array, tolerance: Array) -> Array:
    """Coarse products could hide a real difference, so they must also match it draw by draw."""
    sizes = _spread(errors)
    slack = tolerance + _FLOAT32_SLACK * sizes[0] + _PRODUCT_SLACK * sizes
    return jnp.any(_spread(gaps - errors) <= slack)


@compiled(static_argnames="of_gradient")
def _rounding(target: SiteTarget, points: Array, of_gradient: bool) -> Array:
    """What float32 adds to the log density or its gradient, with each of the `_PRODUCTS`."""
    function = jax.grad(target) if of_gradient else target
    traced = jax.make_jaxpr(function)(points[0])

    def errors(point: Array) -> Array:
        rules = [functools.partial(_rounded, kind) for kind in _PRODUCTS]
        return jnp.stack([run_with(rule, traced, [point])[0] for rule in rules]) - function(point)

    return jax.lax.map(errors, points).swapaxes(0, 1)


def _rounded(products: tuple[int, bool], step: Step, inputs: list[Any]) -> list[Any]:
    rule, equation = functools.partial(_rounded, products), step.equation
    if step.name in CALLS:
        return run_with(rule, body_of(step), inputs)
    if step.name == "scan":
        body = body_of(step)
        coarse = jax.make_jaxpr(lambda *values: run_with(rule, body, values))(*body.in_avals)
        step = step._replace(equation=equation.replace(params=equation.params | {"jaxpr": coarse}))
    is_product = step.name == "dot_general" and any(jnp.ndim(x) > 1 for x in inputs)
    bits, cuts_off = products if is_product else _FLOAT32

    def shortened(value: Any, slot: Any) -> Any:
        if not jnp.issubdtype(slot.aval.dtype, jnp.floating):
            return value
        value = jnp.asarray(value, slot.aval.dtype)
        if not cuts_off:
            return jax.lax.reduce_precision(value, 8, bits)
        fraction, exponent = jnp.frexp(value)
        return jnp.ldexp(jnp.trunc(fraction * 2 ** (bits + 1)), exponent - bits - 1)

    return as_usual(step, list(map(shortened, inputs, equation.invars)))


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

"""Whether a prior integrates to 1, and what follows if it does not."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcopula._model.adapters.priors.cuts import Dialect, Normaliser, normalise, unknown_masses
from jaxcopula._model.adapters.priors.factors import Factors
from jaxcopula._model.adapters.priors.joint import MAX_DIMENSION, log_integral, log_mass
from jaxcopula._model.adapters.priors.quadrature import NUM_NODES, Mass, integrate
from jaxcopula._model.adapters.priors.round_trip import RoundTrip, point_mass, share_cut
from jaxcopula._runtime.checks import Check, Findings, Severity

# Parents are held just off their start, where a scale of 1 would hide a missing constant.
PARENT_OFFSET = 0.01
MAX_ENTRIES_EVALUATED = 256
_MAX_ENTRIES_INTEGRATED, _MAX_ENTRIES_BRIDGED = 16, 100
_NUM_ERRORS, _MAX_ERROR = 5, 0.03
_MIN_DRAWS, _MAX_DRAWS, _MAX_NUMBERS_DRAWN = 8, 20_000, 400_000


class Prior(NamedTuple):
    """One site's prior, as functions on the host. None stands for what the library cannot give.

    Attributes:
        size: The number of entries in one draw.
        log_densities: For independent entries: maps unconstrained nodes, one column for each of
            `chosen_entries(size)`, to log densities with their Jacobians.
        log_density: The same for all entries together: maps (point, entry) to (point,).
        draw: Maps a count to that many draws, with the parents held as for the densities.
        draw_with_parents: The same with the parents drawn too. It is given if the user chose the
            transform apart from the distribution, for the parents decide how much that cuts off.
        own_dimension: The number of unconstrained entries of a density that the user wrote, which
            is never taken on trust. It is 0 for one of the library's.
    """

    size: int
    log_densities: Callable[[np.ndarray], np.ndarray] | None
    log_density: Callable[[np.ndarray], np.ndarray | None]
    draw: Callable[[int], RoundTrip | None]
    draw_with_parents: Callable[[int], RoundTrip | None] | None = None
    own_dimension: int = 0


def chosen_entries(size: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, _MAX_ENTRIES_INTEGRATED)).round().astype(int)


def where_resolved(log_densities: np.ndarray, nodes: np.ndarray, back: np.ndarray) -> np.ndarray:
    """NaN wherever a node is lost to rounding on its way to the user's scale and back."""
    return np.where(np.abs(back - nodes) < 1e-3 * (1 + np.abs(nodes)), log_densities, np.nan)


class _Fault(NamedTuple):
    reason: str
    is_cut: bool = False
    log_mass: float = math.nan  # for each entry, where quadrature has found it
    is_certain: bool = True


def judge_priors(
    priors: Mapping[str, Prior],
    improper: Mapping[str, str],
    allowed: bool,
    dialect: Dialect,
    factors: Callable[[], Factors] | None,
) -> Normaliser:
    """Measure `priors` and any cuts, then refuse or note those that are not normalised.

    `improper` has those known not to be. `factors` is None for a model that has none.
    """
    reasons, unmeasured, doubts = dict(improper), [], {}
    faults: dict[str, _Fault] = {}
    for site, prior in priors.items():
        if not allowed and (reasons or (faults and factors is None)):
            break
        measured, fault = _measure(prior)
        if fault and not fault.is_certain:
            doubts[site] = fault.reason
        elif fault:
            faults[site] = fault
        elif not measured:
            unmeasured.append(site)
    normaliser = Normaliser(unmended=dict.fromkeys(faults, math.nan))
    if factors is not None and (allowed or not reasons):
        model = factors()
        normaliser = _normalise(model, faults, reasons, dialect)
        steps = [name for name, x in model.varying.items() if x.is_stepwise]
        doubts |= unknown_masses(model, [*steps, *faults, *reasons], dialect)
    for site, log_mass_left in normaliser.unmended.items():
        reasons[site] = faults[site].reason
        if faults[site].is_cut:
            constant = "..." if math.isnan(log_mass_left) else f"{-log_mass_left:.4f}"
            reasons[site] += " " + dialect.remedy_for_cut.format(
                dialect.add_constant.format(constant)
            )
    reasons |= doubts if allowed else {}
    findings = normaliser.findings | _improper_priors(reasons, allowed)
    if doubts and not allowed:
        text = " ".join(
            f"The evidence may lack a constant for {x!r}: {y}" for x, y in doubts.items()
        )
        text += " If every model that you compare has this same prior, pass allow_improper=True."
        findings |= Check.literal("unknown_mass", text, Severity.DOUBTFUL).fires()
    if unmeasured:
        text = (
            f"The prior of {', '.join(map(repr, unmeasured))} could be neither integrated nor "
            "drawn from, so it is taken on trust to integrate to 1."
        )
        findings |= Check.literal("unmeasured_prior", text, Severity.NOTE).fires()
    return normaliser._replace(findings=findings)


def _normalise(
    model: Factors, faults: Mapping[str, _Fault], improper: Mapping[str, str], dialect: Dialect
) -> Normaliser:
    """A density that lacks its constant is mended by a factor that holds just that."""
    constants, cut, unmended = dict(model.constants), [], {}
    for site, fault in faults.items():
        missing = -fault.log_mass * model.sizes[site]
        own = [x for x, c in constants.items() if abs(c - missing) < 0.005 + 1e-4 * abs(missing)]
        if own and model.ancestors([site]) == {site}:
            del constants[own[0]]
        elif fault.is_cut:
            cut.append(site)
        else:
            unmended[site] = math.nan
    found = normalise(model._replace(constants=constants), cut, [*improper, *unmended], dialect)
    return found._replace(unmended={**unmended, **found.unmended})


def _measure(prior: Prior) -> tuple[bool, _Fault | None]:
    """Whether anything could be measured, and the fault that was found."""
    count = _MAX_DRAWS
    if prior.size > _MAX_ENTRIES_BRIDGED:
        count = max(_MAX_NUMBERS_DRAWN // prior.size, _MIN_DRAWS)
    draws = functools.cache(lambda: prior.draw(count))
    mass = _mass(prior, draws)
    wrong = None if mass is None else _wrong_integral(mass)
    # Draws cost more, but they see every entry, and they tell the cause of a wrong integral.
    settled = mass is not None and wrong is None and len(mass.value) == prior.size
    each = math.nan
    if mass is not None and (len(mass.value) == prior.size or np.ptp(mass.value) < 1e-9):
        each = float(np.log(mass.value).mean())
    held = None if settled else draws()
    trip = (prior.draw_with_parents(count) if prior.draw_with_parents else None) or held
    if held is not None and (atom := point_mass(held)) is not None:
        return True, _Fault(
            f"it has a point mass at {atom:.3g}, which no density describes. Give it a continuous "
            "prior, and censor or inflate it in a deterministic step."
        )
    if trip is not None and (share := share_cut(trip)) > _tolerance():
        return True, _Fault(
            f"its transform cuts off {100 * share:.3g}% of the prior without renormalising the "
            "rest.",
            is_cut=True,
            log_mass=each,
        )
    joint = None
    if mass is None and prior.size <= _MAX_ENTRIES_BRIDGED and held is not None:
        joint = log_mass(prior.log_density, held.free)
        if joint and abs(joint.value) > _NUM_ERRORS * joint.error:
            wrong = float(np.exp(joint.value))
    if wrong is not None:
        found = f"{wrong:.5g}" if mass else f"about {wrong:.2g}, to judge by its own draws,"
        return True, _Fault(
            f"its density integrates to {found} over the values that its transform reaches. Use a "
            "density with its constant, and a transform onto the whole of its support.",
            log_mass=each,
        )
    if mass is None and trip is None and prior.draw_with_parents:
        return True, _Fault(
            "its transform may cut off part of it, and without draws that cannot be measured. "
            "Give the distribution a random method."
        )
    if mass is None and prior.own_dimension:
        return True, _doubt_own_density(prior, held.free if joint and held else None)
    return mass is not None or trip is not None, None


def _doubt_own_density(prior: Prior, bridged_draws: np.ndarray | None) -> _Fault | None:
    """A second mode could be missed, so what is found here is cause for a flag, not a refusal."""
    found = log_integral(prior.log_density, prior.own_dimension, bridged_draws)
    if found is None or not found.error < _MAX_ERROR:
        reason = (
            "its density could not be integrated, as happens if it is flat in some direction, far "
            f"from normal, or of over {MAX_DIMENSION} entries. Build the variable from the "
            "library's own distributions."
        )
        return _Fault(reason, is_certain=False) if bridged_draws is None else None
    if abs(found.value) < _NUM_ERRORS * found.error + _tolerance():
        return None
    reason = (
        f"the log of its density's integral is {found.value:.3f} +/- {found.error:.3f}, not 0. "
        "Add its normalising constant to its log density, with any terms in its parameters."
    )
    return _Fault(reason, is_certain=False)


def _mass(prior: Prior, draws: Callable[[], RoundTrip | None]) -> Mass | None:
    if prior.log_densities is None:
        return None
    entries = chosen_entries(prior.size)
    mass = integrate(prior.log_densities, len(entries))
    if _wrong_integral(mass) is not None and (trip := draws()) is not None:
        hints = np.resize(trip.free[:, entries], (NUM_NODES, len(entries)))
        mass = integrate(prior.log_densities, len(entries), hints)
    # No density anywhere says only that the parents' values were not valid.
    return mass if mass.value.all() else None


def _wrong_integral(mass: Mass) -> float | None:
    slack = _tolerance() + np.minimum(3 * mass.error, 0.5)
    too_small = mass.value + mass.beyond < 1 - slack
    too_large = mass.value - np.minimum(mass.beyond, 0.5) > 1 + slack
    wrong = mass.value[too_small | too_large]
    return float(wrong[0]) if wrong.size else None


def _tolerance() -> float:
    return max(1e-4, 3 * math.sqrt(jnp.finfo(jnp.result_type(float)).eps))


def _improper_priors(reasons: Mapping[str, str], allowed: bool) -> Findings:
    """Refuse sites without a normalised prior, or note that the user has accepted them."""
    if not reasons:
        return Findings()
    if not allowed:
        site, reason = next(iter(reasons.items()))
        raise ValueError(
            f"The site {site!r} has no normalised prior, so the model's evidence is arbitrary or "
            f"infinite: {reason} If every model that you compare has this same prior, pass "
            "allow_improper=True."
        )
    text = (
        f"The prior of {', '.join(map(repr, reasons))} is improper or not normalised, so the "
        "evidence holds an arbitrary constant. Compare it only with models that share that prior."
    )
    return Check.literal("improper_prior", text, Severity.NOTE).fires()

"""How factors and transforms change the mass of a prior, and the constant that restores it.

The prior that is meant by a cut is the joint one, held to the region that is left and divided by
its mass there. That is the only constant which leaves the sampled posterior as it is. A penalty is
a smooth factor that reads no data, and so reshapes the prior.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxcopula._model.adapters.priors.factors import Batches, Factors
from jaxcopula._model.restriction.counting import Mass, batch_size, count_draws
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.staging import is_concrete

_MAX_ERROR = 0.05  # for the error of the log mass
_NUM_ERRORS = 4.5
_TYPING_SLACK = 0.005  # in a constant that was written to two decimals
_PILOT_DRAWS = 256
_MAX_CONSTANTS_COMBINED = 8
_PENALTY_GOAL, _PENALTY_BATCHES = 0.005, 16


class Dialect(NamedTuple):
    """How a library's users say things."""

    add_constant: str  # with a place for the number
    remedy_for_cut: str  # by a transform
    # Whether the library itself chose the transforms that cut, so that they are not to be refused.
    measures_transforms: bool = False


class Normaliser(NamedTuple):
    log_constant: float = 0.0  # to add to the log density
    findings: Findings = Findings()
    spare: float = 0.0  # the sum of the constant factors that normalise nothing
    unmended: Mapping[str, float] = {}  # sites that a transform cuts, with the log of what is left


def normalise(
    model: Factors, cut_sites: list[str], improper: Collection[str], dialect: Dialect
) -> Normaliser:
    """`cut_sites` have transforms that cut their priors, and `improper` ones cannot be drawn."""
    stepwise = {
        name: model.is_observation(name) for name, x in model.varying.items() if x.is_stepwise
    }
    cuts = [name for name, is_observation in stepwise.items() if not is_observation]
    # Where a prior is improper there is no mass to speak of, and the printout says so already.
    cuts = [name for name in cuts + cut_sites if model.ancestors([name]).isdisjoint(improper)]
    spare, unmended = sum(model.constants.values()), dict.fromkeys(cut_sites, math.nan)
    notes = _note_likelihoods([name for name, x in stepwise.items() if x])
    if num_factors := len(set(cuts) - set(cut_sites)):  # the prior's sampler knows nothing of them
        notes |= Findings({"num_cutting_factors": np.int32(num_factors)})
    if not cuts:
        return Normaliser(0.0, notes, spare, unmended)
    needed = model.ancestors(cuts)
    lifts = _lifts(model, needed)
    size = sum(model.sizes[site] for site in needed)
    if (batches := model.sampler(cuts + lifts, needed, batch_size(size))) is None:
        cause = "It cannot be drawn from, or it depends on values that jit or vmap is tracing"
        remedy = "Use a truncated distribution, or build the posterior outside jit and vmap."
        return Normaliser(0.0, notes | _unmeasured(cuts, cause, remedy), spare, unmended)
    joint, lifted, *each = _measure(batches, len(cuts))
    masses = dict(zip(cuts, each, strict=True))
    # A cut that was seen before, and that these draws do not show, has no constant to match.
    unmended = {x: math.nan for x in cut_sites if x not in masses or _is_made_up_by(masses[x], 0)}

    # A constant may normalise one cut or all, unless it is negative or the Jacobian of a logarithm.
    with np.errstate(all="ignore"):
        data = [np.asarray(y, float) for y in model.observed if is_concrete(y)]
        jacobians = [-np.nansum(x) for y in data for x in (y, np.log(y))]
    left = {x: c for x, c in model.constants.items() if not np.isclose(c, jacobians, 1e-5).any()}
    wrong_sign = [x for x, c in left.items() if c < 0 and joint.total and _is_made_up_by(joint, -c)]
    left = {x: c for x, c in left.items() if c > 0}
    for mass, names in itertools.product((joint, lifted), _subsets(left)):
        if _is_made_up_by(mass, by_hand := sum(left[name] for name in names)):
            return Normaliser(0.0, notes | _note_trust(cuts, mass), spare - by_hand, unmended)
    by_hand, doubts = 0.0, wrong_sign + lifts
    for cut, mass in masses.items():
        matches = (x for x in _subsets(left) if _is_made_up_by(mass, sum(left[name] for name in x)))
        if (own := next(matches, None)) is not None:
            by_hand += sum(left.pop(name) for name in own)
        elif cut in cut_sites and not dialect.measures_transforms:
            unmended[cut] = mass.log if mass.error < _MAX_ERROR else math.nan
        elif stepwise.get(cut, False) is None or not mass.is_pure:
            doubts.append(cut)
    if unmended:
        return Normaliser(0.0, notes, spare - by_hand, unmended)
    if joint.error > _MAX_ERROR:
        cause = f"Only {joint.total:,.0f} of {joint.draws:,} prior draws are left"
        remedy = (
            "Take the cut out of the model and pass its condition to jc.restrict, which measures "
            "rare regions. Or add minus the log of its mass, which is log K! for K exchangeable "
            f"entries in order: {dialect.add_constant.format('...')}."
        )
        return Normaliser(0.0, notes | _unmeasured(cuts, cause, remedy), spare - by_hand)
    if doubts := doubts + list(left):
        text = (
            f"The prior has a mass of {math.exp(joint.log):.3g} under {_listed(cuts)}, but it is "
            f"not clear what {_listed(doubts)} stands for, so nothing was renormalised. If the "
            "prior is cut, drop any term that fails to normalise it, and add "
            f"{dialect.add_constant.format(f'{-joint.log:.4f}')}. If the condition is an "
            "observation, observe 1 from a Bernoulli distribution with it as the probability."
        )
        unclear = Check.literal("unclear_cut", text, Severity.DOUBTFUL).fires()
        return Normaliser(0.0, notes | unclear, spare - by_hand)
    constant = -joint.log - by_hand
    text = (
        f"The prior is cut by {_listed(cuts)}, which leaves {100 * math.exp(joint.log):.3g}% of "
        f"its draws. It was renormalised by adding {constant:.3f} to the log density, and the "
        "standard error allows for that."
    )
    note = Check.literal("measured_cut", text, Severity.NOTE).fires(logdensity_error=joint.error)
    return Normaliser(constant, notes | note, spare - by_hand)


def _lifts(model: Factors, needed: set[str]) -> list[str]:
    """Smooth factors that are never negative, like the constant of a cut that a parent moves."""
    names = [name for name, x in model.varying.items() if not x.is_stepwise and x.sites <= needed]
    names = [name for name in names if is_concrete(model.varying[name].numbers)]
    if not names or (batches := model.sampler(names, needed, _PILOT_DRAWS)) is None:
        return []
    columns = zip(names, batches(0).T, strict=True)
    return [name for name, x in columns if (x > 0).any() and not (x < -1e-6).any()]


def _measure(batches: Batches, num_cuts: int) -> list[Mass]:
    """Under all the cuts, under all with the further factors in a batch, and under each cut."""

    def columns(number: int) -> list[np.ndarray]:
        rows = batches(number)
        with np.errstate(invalid="ignore", over="ignore"):
            return [rows[:, :num_cuts].sum(axis=1), rows.sum(axis=1), *rows.T[:num_cuts]]

    return count_draws(columns)


def _is_made_up_by(mass: Mass, constant: float) -> bool:
    """Whether the draws agree that the mass is exp(-constant), even if none was left."""
    if mass.is_pure and not constant:
        return mass.total == mass.draws
    expected, top = mass.draws * math.exp(-constant), mass.largest or 1
    variance = expected * max(top - expected / mass.draws, 0)
    slack = _NUM_ERRORS * math.sqrt(variance) + _TYPING_SLACK * expected + top
    return abs(mass.total - expected) <= slack and (mass.total > 0 or constant > 0)


def _subsets(names: Collection[str]) -> Iterable[tuple[str, ...]]:
    count = len(names)
    sizes = range(count + 1) if count <= _MAX_CONSTANTS_COMBINED else (0, 1, count)
    return [subset for size in sizes for subset in itertools.combinations(names, size)]


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def _unmeasured(cuts: list[str], cause: str, remedy: str) -> Findings:
    text = (
        f"The mass of the prior that is left by {_listed(cuts)} could not be measured, so the "
        f"evidence is too low by its logarithm. {cause}. {remedy}"
    )
    return Check.literal("unmeasured_cut", text, Severity.DOUBTFUL).fires()


def _note_trust(cuts: list[str], mass: Mass) -> Findings:
    if mass.error <= _MAX_ERROR:
        return Findings()
    text = f"Prior draws cannot confirm the constant for {_listed(cuts)}, so it is taken on trust."
    return Check.literal("trusted_constant", text, Severity.NOTE).fires()


def _note_likelihoods(names: list[str]) -> Findings:
    if not names:
        return Findings()
    text = (
        f"{_listed(names)} is taken for part of the likelihood, and counted as written. If it cuts "
        "the prior instead, add minus the log of the mass that is left, as a constant."
    )
    return Check.literal("likelihood_factor", text, Severity.NOTE).fires()


def unknown_masses(model: Factors, settled: Collection[str], dialect: Dialect) -> dict[str, str]:
    """Say why each penalty leaves the prior's mass in doubt, unless a constant makes it 1.

    `settled` are the sites and factors whose mass is another's concern, such as cuts.
    """
    others = model.ancestors(settled)
    penalties = [x for x, f in model.varying.items() if not f.is_stepwise and _is_penalty(model, x)]
    likelihood = (model.parents.keys() - model.sizes.keys()) | (model.varying.keys() - {*penalties})
    names = [x for x in penalties if others.isdisjoint(model.ancestors([x]))]
    # With nothing else that could be the likelihood, these are.
    if not names or not likelihood - set(settled) or model.observations_move:
        return {}
    needed = model.ancestors(names)
    remedy = "write it with the library's own distributions"
    if batches := model.sampler(names, needed, batch_size(sum(model.sizes[x] for x in needed))):
        (mass,) = count_draws(lambda at: [batches(at).sum(axis=1)], _PENALTY_GOAL, _PENALTY_BATCHES)
        if mass.error < _MAX_ERROR:
            totals = (sum(model.constants[x] for x in some) for some in _subsets(model.constants))
            if any(_is_made_up_by(mass, total) for total in totals):
                return {}
            remedy = f"add {dialect.add_constant.format(f'{-mass.log:.3f}')}"
    reason = (
        "it reads no data, so it seems to reshape the prior without keeping its mass at 1. If it "
        f"is part of the prior, {remedy}. If it is likelihood, make it an observed site."
    )
    return {names[0]: reason}


def _is_penalty(model: Factors, name: str) -> bool:
    factor = model.varying[name]
    if not is_concrete(factor.numbers):
        return False
    size = max(model.sizes[site] for site in factor.sites)
    tables = [x for x in map(np.asarray, factor.numbers) if len(np.unique(x)) > 1]
    if size > 2:
        return _describe_a_field(tables, size)
    # Censored rows and truncation read an observed site's parameters, and perhaps only a count.
    observed = [model.parents[x] for x in model.parents.keys() - model.sizes.keys()]
    return not tables and not any(parents and parents <= factor.sites for parents in observed)


def _describe_a_field(tables: list[np.ndarray], size: int) -> bool:
    """Whether all are precision matrices, matrices of differences, or lists of neighbours."""

    def is_matrix(x: np.ndarray) -> bool:
        if x.ndim != 2 or size not in x.shape:
            return False
        return not x.sum(axis=1).any() or (x.shape[0] == x.shape[1] and np.allclose(x, x.T))

    ends = [x for x in tables if not is_matrix(x)]
    are_paired = len(ends) != 1 or 2 in ends[0].shape[1:]
    return are_paired and all(x.dtype.kind in "iu" and 0 <= x.min() <= x.max() < size for x in ends)

"""Dividing a Stan program by its prior's mass, or saying why that cannot be done."""

import itertools
import math
from collections.abc import Iterable

from jaxcopula._model.adapters.stan.measuring import (
    NUM_ERRORS,
    Estimator,
    Measured,
    Meter,
    Values,
    log_mass_of_lengths,
)
from jaxcopula._model.adapters.stan.models import CANNOT_RUN, Runner
from jaxcopula._model.adapters.stan.parts import take_apart
from jaxcopula._model.adapters.stan.roles import AS_PRIOR, Role, Roles, assign_roles
from jaxcopula._model.adapters.stan.syntax import Program, Statement, listed
from jaxcopula._model.adapters.stan.terms import Term
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.escaping import printable

_MAX_CONSTANTS = 10
_MAX_ERROR = 0.1  # of one part's log mass
_EXACT, _TYPING_SLACK = 1e-6, 0.005


def normalise(
    program: Program, runner: Runner, start: Values, estimate: Estimator
) -> tuple[float, Findings]:
    """Return what to add to the log density, and the findings. `start` is a valid position."""
    roles = assign_roles(program)
    if unclear := roles.having(Role.UNCLEAR):
        return 0.0, _unclear(x.statement for x in unclear)
    meter = Meter(program, runner, start, estimate)
    try:
        measured = meter.measure(take_apart(roles, start))
        sure = meter.constant([x for x in roles.having(*AS_PRIOR) if not x.parameters])
        loose = {x: meter.constant([x]) for x in roles.having(Role.CONSTANT, Role.EITHER)}
        doubted = [y for x in measured for y in _in_doubt(x, roles, meter)]
    except CANNOT_RUN as failure:
        detail = printable(" ".join(str(failure).split())[:300])
        return 0.0, unmeasured(f"stanli cannot run the program without its likelihood ({detail})")
    failed = [x for x in measured if not (math.isfinite(x.log) and x.error < _MAX_ERROR)]
    if failed and doubted:
        return 0.0, _unclear(doubted)
    if improper := [x for x in failed if x.log == math.inf]:
        return 0.0, _improper(improper)
    if failed:
        shown = listed(x.statement for y in failed for x in y.whole.terms)
        return 0.0, unmeasured(
            f"these statements on {_names(failed)} gave no reliable integral, and may be "
            f"improper:{shown}\nGive each density the part of its constant that depends on other "
            "parameters, as T[,] does, or non-centre it"
        )
    log_mass, error = sure + sum(x.log for x in measured), math.hypot(*(x.error for x in measured))
    slack = _TYPING_SLACK + NUM_ERRORS * error
    if (by_hand := _share_of_prior(loose, roles, -log_mass, slack)) is None:
        return 0.0, _unclear([*doubted, *(x.statement for x in loose)])
    log_mass += by_hand
    findings = Findings({"log_prior_mass": log_mass})
    if error > _EXACT:
        findings |= Findings({"logdensity_error": error})
    if abs(log_mass) > slack:
        if doubted:
            return 0.0, _unclear(doubted)
        text = (
            f"As written, the prior has a log mass of {log_mass:.3f}. That was measured and "
            "subtracted from the log density, and the standard error allows for it."
        )
        findings |= Check.literal("measured_prior", text, Severity.NOTE).fires()
    lengths = log_mass_of_lengths(roles.parameters, start)
    return -lengths - log_mass * (abs(log_mass) > _EXACT), findings


def _in_doubt(measured: Measured, roles: Roles, meter: Meter) -> list[Statement]:
    """The statements that may be likelihood, and without which the mass would be another."""
    whole = measured.whole
    if _are_equal(measured.log, 0.0, measured.error):
        return []
    found = [x.declaration for x in whole.own if x in roles.suspects and measured.log < math.inf]
    # A term in earlier parameters alone stays in this part only if it cancels their effect.
    doubted = [x for x in whole.terms if not x.parameters.isdisjoint(whole.own)]
    doubted = [x for x in doubted if roles.terms[x] is not Role.PRIOR]
    for statement, role in {x.statement: roles.terms[x] for x in doubted}.items():
        kept = [x for x in whole.terms if x not in doubted or x.statement is not statement]
        rest = meter.measure(
            [x._replace(terms=[y for y in x.terms if y in kept]) for x in measured.parts]
        )
        if any(x.log == math.inf for x in rest):
            is_harmless = role is Role.PROVISIONAL or measured.log == math.inf
        else:
            error = math.hypot(measured.error, *(x.error for x in rest))
            is_harmless = _are_equal(measured.log, sum(x.log for x in rest), error)
        found += [statement] * (not is_harmless)
    return found


def _are_equal(log_mass: float, other: float, error: float) -> bool:
    return error < _MAX_ERROR and abs(log_mass - other) <= _TYPING_SLACK + NUM_ERRORS * error


def _share_of_prior(
    constants: dict[Term, float], roles: Roles, missing: float, slack: float
) -> float | None:
    """The sum of those constants that were added to normalise the prior, if that can be told."""
    own = sum(x for term, x in constants.items() if roles.terms[term] is Role.CONSTANT)
    others = [x for term, x in constants.items() if roles.terms[term] is Role.EITHER]
    for size in range(len(others) + 1) if len(others) <= _MAX_CONSTANTS else (0, len(others)):
        for subset in itertools.combinations(others, size):
            if abs(own + sum(subset) - missing) < slack:
                return own + sum(subset)
    # Short of that, a constant may still go part of the way.
    steps = [x for x in (own, *others) if x * missing > 0 and abs(x) < abs(missing)]
    return own if steps == [own] * bool(own) else None


def _names(measured: list[Measured]) -> str:
    return ", ".join(repr(x) for y in measured for x in y.names)


def _improper(measured: list[Measured]) -> Findings:
    shown = [x.declaration for y in measured for x in y.whole.own]
    shown += [x.statement for y in measured for x in y.whole.terms]
    text = (
        f"The prior of {_names(measured)} is missing or improper, so the evidence holds an "
        f"arbitrary constant:{listed(shown)}\nAdd a proper prior for every entry."
    )
    return Check.literal("missing_prior", text, Severity.DOUBTFUL).fires()


def _unclear(statements: Iterable[Statement]) -> Findings:
    text = (
        "It is not clear whether this belongs to the prior or to the likelihood, so the prior was "
        f"not normalised:{listed(statements)}\nIf it is prior, add its terms to a real variable "
        "named lprior, and end with target += lprior. If it is likelihood, put the whole "
        "likelihood inside if (!prior_only), where prior_only is an integer in the data, equal to "
        "0, or write it as a density with the data on the left. A bound that only keeps the "
        "likelihood positive can be left out."
    )
    return Check.literal("unclear_prior", text, Severity.DOUBTFUL).fires()


def unmeasured(cause: str) -> Findings:
    text = f"The prior's mass is unknown, and the evidence is off by its logarithm: {cause}."
    return Check.literal("unknown_prior_mass", text, Severity.DOUBTFUL).fires()

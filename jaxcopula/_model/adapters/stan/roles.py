"""Which terms of a Stan program are its prior.

A density of data is likelihood. A term is prior only for a reason: it is declared so, or it is a
parameter's own density, or belongs to one. Whatever is left is in doubt.
"""

import enum
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxcopula._model.adapters.stan.syntax import (
    Program,
    Variable,
    calls,
    conditions,
    named,
    needed,
    sources,
)
from jaxcopula._model.adapters.stan.terms import Density, Term, find_terms, parameters_among


class Role(enum.Enum):
    PRIOR = enum.auto()
    LIKELIHOOD = enum.auto()
    UNCLEAR = enum.auto()
    SUSPECT = enum.auto()  # taken for prior, if that makes the mass 1 or leaves it unchanged
    PROVISIONAL = enum.auto()  # the same, or if the prior would be improper without it
    CONSTANT = enum.auto()  # a number that only the measurement can place
    EITHER = enum.auto()  # the same, but the likelihood may well need it


AS_PRIOR = Role.PRIOR, Role.SUSPECT, Role.PROVISIONAL


class Roles(NamedTuple):
    parameters: list[Variable]  # without those that stand for missing or censored data
    terms: dict[Term, Role]
    partners: dict[Term, Term]  # for a term that seems to normalise another
    suspects: set[Variable]  # parameters whose bounds may be the likelihood's

    def having(self, *roles: Role) -> list[Term]:
        return [term for term, role in self.terms.items() if role in roles]


def assign_roles(program: Program) -> Roles:
    return _Reader(program).roles()


class _Reader:
    def __init__(self, program: Program) -> None:
        self.terms = find_terms(program)
        self.parameters = [x for x in program.variables if x.is_parameter]
        self.sizes = _sizes(self.parameters)
        self.found: dict[Term, Role] = {}
        self.partners: dict[Term, Term] = {}
        densities = [y for x in self.terms for y in x.densities]
        observing = [x for x in densities if _role_of(x) is Role.LIKELIHOOD]
        self.observed = {y for x in observing for y in x.variate if y.is_data}
        self.imputed = {y for x in observing for y in parameters_among(x.variate)}
        self.imputed |= {
            y.bare for x in self.terms if _is_switched(x) for y in x.densities if y.bare
        }
        self.with_density = {x.bare for x in densities}
        self.has_switch = any(map(_is_switched, self.terms))

    def data(self, variables: Iterable[Variable]) -> set[Variable]:
        return {x for x in variables if x.is_data} - self.sizes

    def containers(self, variables: Iterable[Variable]) -> set[Variable]:
        return {x for x in self.data(variables) if x.is_container}

    def having(self, *roles: Role) -> list[Term]:
        return [x for x in self.terms if self.found.get(x) in roles]

    def roles(self) -> Roles:
        for step in self.by_densities, self.by_partner:
            self.found |= {x: role for x in self.terms if x not in self.found and (role := step(x))}
        censored = self.censored()
        self.has_likelihood = bool(self.having(Role.LIKELIHOOD))
        rest = [x for x in self.terms if x not in self.found]
        # A formula's summands are judged together.
        formulas = {x: [y for y in rest if y.statement is x.statement] for x in rest}
        self.found |= {x: role for x in rest if (role := self.by_data(formulas[x]))}
        likelihood = self.having(Role.LIKELIHOOD)
        self.is_by_hand = any(x.parameters and not x.is_cut for x in set(rest) & set(likelihood))
        self.found |= {x: self.without_data(x, likelihood) for x in rest if x not in self.found}
        for x in self.having(Role.PRIOR) if not likelihood else []:
            # The observations have to be somewhere.
            is_given = self.data(x.reads()) and not all(y.is_centred for y in x.densities)
            self.found[x] = Role.SUSPECT if is_given and not x.is_declared_prior else Role.PRIOR
        absent = censored | self.imputed - {y for x in self.having(*AS_PRIOR) for y in x.parameters}
        kept = [x for x in self.parameters if x not in absent]
        suspects = {x for x in kept if self.is_suspect(x, likelihood)}
        return Roles(kept, {x: self.found[x] for x in self.terms}, self.partners, suspects)

    def by_densities(self, term: Term) -> Role | None:
        if _is_switched(term):
            return Role.LIKELIHOOD
        roles = set(map(_role_of, term.densities))
        if term.is_declared_prior and Role.LIKELIHOOD not in roles:
            return Role.PRIOR
        if Role.PRIOR in roles:
            others = [x for x in term.densities if _role_of(x) is not Role.PRIOR]
            is_mixed = any(x.variate or x.arguments for x in others)
            if is_mixed or self.containers(term.reads_outside_densities()):
                return Role.UNCLEAR
            return Role.PRIOR if self.has_switch else self.as_measurement(term)
        # A density at a plain number is an observation, unless it is subtracted.
        is_literal = any(not parameters_among(x.variate) for x in term.densities)
        is_literal &= not _subtracted(term)
        return Role.LIKELIHOOD if Role.LIKELIHOOD in roles or is_literal else None

    def as_measurement(self, term: Term) -> Role:
        """A density of parameters about given values may be one of those values, turned round."""
        others = [x for x in self.terms if x is not term]
        declared = {y for x in others if x.is_declared_prior and not x.densities for y in x.needs}
        for own in (x for x in term.densities if not x.is_centred):
            rivals = [y for x in others for y in x.densities if _role_of(y) is Role.PRIOR]
            rivals = [x for x in rivals if not (x.entry and own.entry and x.entry != own.entry)]
            if own.is_repeated:
                return Role.SUSPECT
            if parameters_among(own.variate) & declared.union(*(x.variate for x in rivals)):
                return Role.PROVISIONAL
        return Role.PRIOR

    def by_partner(self, term: Term) -> Role | None:
        """A subtracted probability goes with the density that has its family and arguments."""
        tails = list(calls(term.text, r"(\w+?)_(?:l?c?cdf|lpdf)"))
        if not tails or parameters_among(sources(tails[0][1][0], term.statement)):
            return None
        if not _subtracted(term):
            return Role.LIKELIHOOD if term.parameters else None
        family, arguments = tails[0][0][1], tails[0][1][1:]
        given = parameters_among(sources(", ".join(arguments), term.statement))
        alike = [
            x
            for x in self.found
            if any(y.family == family and y.arguments == given for y in x.densities)
        ]
        same = [x for x in alike if any(y[1:] == arguments for _, y in calls(x.text, r"\w+"))]
        beside = [x for x in alike if x.statement is term.statement]
        best = beside or same or (alike if given else [])
        roles = {Role.PRIOR if self.found[x] in AS_PRIOR else self.found[x] for x in best}
        if len(roles) != 1:
            return Role.UNCLEAR if best else None
        self.partners[term] = best[-1]
        # Away from that density, it may be the chance that an observation was selected.
        is_apart = roles == {Role.PRIOR} and not beside and not self.has_switch
        return Role.PROVISIONAL if is_apart else roles.pop()

    def only_term(self, parameter: Variable) -> Term | None:
        """The density of a bounded parameter which depends on others, and on which none depends."""
        terms = [x for x in self.terms if parameter in x.parameters and not x.is_cut]
        if parameter.bounds and len(terms) == 1 and terms[0] not in self.partners.values():
            densities = terms[0].densities
            if any(parameter in x.variate and x.arguments for x in densities):
                return terms[0]
        return None

    def censored(self) -> set[Variable]:
        """Bounded parameters that have the observations' distribution stand for censored ones."""
        models = [
            (y.family, y.arguments) for x in self.having(Role.LIKELIHOOD) for y in x.densities
        ]
        found = set()
        for parameter in self.parameters:
            term = self.only_term(parameter)
            if term and all((x.family, x.arguments) in models for x in term.densities):
                self.found[term] = Role.LIKELIHOOD
                found.add(parameter)
        return found

    def is_suspect(self, parameter: Variable, likelihood: list[Term]) -> bool:
        own = [x for x in self.terms if any(y.bare is parameter for y in x.densities)]
        if any(x.is_declared_prior for x in own):
            return False
        term = self.only_term(parameter)
        is_latent = term and not self.has_switch and (likelihood or self.containers(term.reads()))
        limits = sources(", ".join(parameter.bounds.values()), parameter.declaration)
        return bool(is_latent or limits & self.observed)

    def lacks_density(self, terms: list[Term]) -> bool:
        """Whether the terms have a parameter that would be left with an improper prior."""
        flat = {y for x in terms for y in x.parameters} - self.with_density
        return any(len(x.bounds) < 2 and not re.search("simplex|unit|corr", x.base) for x in flat)

    def by_data(self, formula: list[Term]) -> Role | None:
        """For terms that are written out by hand. None if they read no data."""
        values = self.data(y for x in formula for y in x.reads())
        data = self.data(y for x in formula for y in x.reads(with_indices=True))
        if data & self.observed:
            return Role.LIKELIHOOD
        # Indices and matrices give a field its structure, but a vector may be observations.
        is_field = all("matrix" in x.base for x in self.containers(values))
        if self.has_switch:
            return Role.PRIOR if is_field else Role.SUSPECT
        if all(x.is_cut for x in formula):
            is_idle = not any(x.parameters for x in formula)
            if is_idle or self.containers(values):
                return Role.LIKELIHOOD
            return Role.SUSPECT if values else Role.PRIOR
        if not data or not any(x.parameters for x in formula):
            return None
        if self.lacks_density(formula) and (self.has_likelihood or not values):
            return Role.PROVISIONAL if is_field else Role.SUSPECT
        beside = {y for x, y in self.found.items() if x.statement is formula[0].statement}
        is_weight = not self.containers(data) and any(x.base == "real" for x in data)
        has_rivals = any(self.containers(x.reads()) for x in self.terms)
        if (self.has_likelihood and beside != {Role.LIKELIHOOD}) or (is_weight and has_rivals):
            return Role.UNCLEAR
        return Role.LIKELIHOOD

    def without_data(self, term: Term, likelihood: list[Term]) -> Role:
        if term.parameters:
            return Role.PRIOR if self.is_jacobian(term) else Role.PROVISIONAL
        beside = {self.found.get(x) for x in self.terms if x.statement is term.statement}
        if Role.LIKELIHOOD not in beside and beside.intersection(AS_PRIOR):
            return Role.PRIOR
        shared = {y for x in likelihood for y in x.needs} & term.needs
        if shared - {y for x in self.having(*AS_PRIOR) for y in x.needs} - self.sizes:
            return Role.LIKELIHOOD
        if not likelihood:
            return Role.PRIOR
        is_wanted = shared or self.is_by_hand or Role.LIKELIHOOD in beside
        return Role.EITHER if is_wanted else Role.CONSTANT

    def is_jacobian(self, term: Term) -> bool:
        """Whether it is a plain logarithm of parameters that have a density once transformed."""
        densities = [y for x in self.having(*AS_PRIOR) for y in x.densities]
        return (
            term.parameters <= {y for x in densities for y in x.variate} - self.with_density
            and term.needs & self.sizes <= _sizes(term.parameters)
            and {x[1] for x, _ in calls(term.text, r"(\w+)")} <= {"log", "abs", "sum"}
        )


def _sizes(parameters: Iterable[Variable]) -> set[Variable]:
    declared = {y for x in parameters for y in needed(x.type, x.declaration)}
    return {x for x in declared if x.base == "int" and not x.is_container}


def _role_of(density: Density) -> Role | None:
    parameters = parameters_among(density.variate)
    has_data = {x for x in density.variate if x.is_data} - _sizes(parameters)
    if parameters and has_data:
        return Role.LIKELIHOOD if density.bare and _is_assembled(density.bare) else None
    return Role.PRIOR if parameters else Role.LIKELIHOOD if has_data else None


def _is_switched(term: Term) -> bool:
    return any(re.search(r"\bprior_only\b", text) for text, _ in conditions(term.statement))


def _subtracted(term: Term) -> bool:
    return "-" in re.split(r"\w+_(?:l?c?cdf|lp[dm]f)\b", term.text)[0] and not re.search(
        r"log_mix|log_sum_exp", term.text
    )


def _is_assembled(variable: Variable) -> bool:
    """Whether it only gathers others unchanged, as when data are merged with missing values."""
    copy = r"\s*(?:(?:append_|to_)\w+\s*\(|[\w\s,)']|\[[^\]]*\])+"
    return bool(variable.assignments) and all(
        x.operator == "="
        and re.fullmatch(copy, x.value)
        and all(y.is_data or y.is_parameter or y.base == "int" for y in named(x.value, x.statement))
        for x in variable.assignments
    )

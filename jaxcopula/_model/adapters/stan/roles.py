"""Which terms of a Stan program are its prior.

A density of parameters is prior, and a density of data is likelihood. Any other term goes with
the density that it normalises, or else is judged by the data that it reads.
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
    SUSPECT = enum.auto()  # taken for prior, which is harmless only if its mass is then 1
    CONSTANT = enum.auto()  # a number that only the measurement can place
    EITHER = enum.auto()  # the same, but the likelihood may well need it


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
        declared = {y for x in self.parameters for y in needed(x.type, x.declaration)}
        self.sizes = {x for x in declared if x.base == "int" and not x.is_container}
        self.found: dict[Term, Role] = {}
        self.partners: dict[Term, Term] = {}
        densities = [y for x in self.terms for y in x.densities]
        observing = [x for x in densities if self.role_of(x) is Role.LIKELIHOOD]
        self.observed = self.data(y for x in observing for y in x.variate)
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

    def having(self, role: Role) -> list[Term]:
        return [x for x in self.terms if self.found.get(x) is role]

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
        prior = self.having(Role.PRIOR) + self.having(Role.SUSPECT)
        absent = censored | self.imputed - {y for x in prior for y in x.parameters}
        kept = [x for x in self.parameters if x not in absent]
        suspects = {x for x in kept if self.is_suspect(x, likelihood)}
        return Roles(kept, {x: self.found[x] for x in self.terms}, self.partners, suspects)

    def role_of(self, density: Density) -> Role | None:
        has_parameters, has_data = parameters_among(density.variate), self.data(density.variate)
        if has_parameters and has_data:
            return Role.LIKELIHOOD if density.bare and _is_assembled(density.bare) else None
        return Role.PRIOR if has_parameters else Role.LIKELIHOOD if has_data else None

    def by_densities(self, term: Term) -> Role | None:
        if _is_switched(term):
            return Role.LIKELIHOOD
        roles = set(map(self.role_of, term.densities))
        if term.is_declared_prior and Role.LIKELIHOOD not in roles:
            return Role.PRIOR
        if Role.PRIOR in roles:
            is_mixed = Role.LIKELIHOOD in roles or self.containers(term.reads_outside_densities())
            return Role.UNCLEAR if is_mixed else Role.PRIOR
        # A density at a plain number is an observation, unless it is subtracted.
        is_literal = any(not x.variate for x in term.densities) and not _subtracted(term)
        return Role.LIKELIHOOD if Role.LIKELIHOOD in roles or is_literal else None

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
        if len({self.found[x] for x in best}) != 1:
            return Role.UNCLEAR if best else None
        self.partners[term] = best[-1]
        return self.found[best[-1]]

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
        as_prior = Role.PRIOR if is_field else Role.SUSPECT
        if self.has_switch:
            return as_prior
        if all(x.is_cut for x in formula):
            is_idle = not any(x.parameters for x in formula)
            if is_idle or self.containers(values):
                return Role.LIKELIHOOD
            return Role.SUSPECT if values else Role.PRIOR
        if not data or not any(x.parameters for x in formula):
            return None
        if self.lacks_density(formula) and (self.has_likelihood or not values):
            return as_prior
        beside = {y for x, y in self.found.items() if x.statement is formula[0].statement}
        is_weight = not self.containers(data) and any(x.base == "real" for x in data)
        has_rivals = any(self.containers(x.reads()) for x in self.terms)
        if (self.has_likelihood and beside != {Role.LIKELIHOOD}) or (is_weight and has_rivals):
            return Role.UNCLEAR
        return Role.LIKELIHOOD

    def without_data(self, term: Term, likelihood: list[Term]) -> Role:
        beside = {self.found.get(x) for x in self.terms if x.statement is term.statement}
        beside &= {Role.PRIOR, Role.LIKELIHOOD}
        if beside == {Role.PRIOR}:
            return Role.PRIOR
        if not term.parameters:
            shared = {y for x in likelihood for y in x.needs} & term.needs
            prior = {y for x in self.having(Role.PRIOR) for y in x.needs} | self.sizes
            if shared - prior:
                return Role.LIKELIHOOD
            if not likelihood:
                return Role.PRIOR
            is_wanted = shared or self.is_by_hand or Role.LIKELIHOOD in beside
            return Role.EITHER if is_wanted else Role.CONSTANT
        if self.lacks_density([term]):
            return Role.PRIOR
        if self.is_by_hand or Role.LIKELIHOOD in beside:
            return Role.UNCLEAR
        # With no other likelihood, its numbers may be the data.
        return Role.PRIOR if likelihood else Role.SUSPECT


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

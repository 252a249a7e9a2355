"""A Stan program's prior in parts, each of them a program for one parameter given earlier ones."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcopula._model.adapters.stan.constants import assemble, with_constants
from jaxcopula._model.adapters.stan.roles import AS_PRIOR, Roles
from jaxcopula._model.adapters.stan.syntax import (
    Program,
    Statement,
    Variable,
    calls,
    needed,
    outline,
    write,
)
from jaxcopula._model.adapters.stan.terms import TOTAL, Term, adds_to_target, parameters_among

# Families, by the type and bounds whose values are just their support.
_TEXTBOOK = {
    "": "cauchy|double_exponential|logistic|skew_normal|(multi_)?student_t(_cholesky)?",
    "lower0": "exponential|(inv_)?gamma|lognormal|weibull",
    "lower0upper1": "beta|beta_proportion",
    "simplex": "dirichlet",
    "cov_matrix": "(inv_)?wishart",
    "cholesky_factor_cov": "(inv_)?wishart_cholesky",
}
_MAX_INTEGRATED = 16  # entries


class Part(NamedTuple):
    own: list[Variable]
    terms: list[Term]

    @classmethod
    def joined(cls, parts: list["Part"]) -> "Part":
        return cls([y for x in parts for y in x.own], [y for x in parts for y in x.terms])

    @property
    def needs(self) -> set[Variable]:
        declared = (y for x in self.own for y in needed(x.type, x.declaration))
        return {*declared, *(y for x in self.terms for y in x.needs)}

    @property
    def parents(self) -> set[Variable]:
        return parameters_among(self.needs) - {*self.own}


def take_apart(roles: Roles, values: Mapping[str, np.ndarray]) -> list[Part]:
    """Each term goes to the last parameter that it reads.

    Any order is right, but in that of the model's own story the parts stay apart.
    """
    terms = [x for x in roles.having(*AS_PRIOR) if x.parameters]
    densities = [y for x in terms for y in x.densities]
    plain = {x.bare for x in densities}
    left = [x for x in roles.parameters if x.name in values]  # an empty one has no values
    before = {
        x: Part([x], []).parents.union(*(y.arguments for y in densities if y.bare is x)) - {x}
        for x in left
    }
    left.sort(key=lambda x: (x not in plain, values[x.name].size))
    parts: list[Part] = []
    while left:
        allowed = [x for x in left if Part([x], []).parents.isdisjoint(left)]
        parts.append(
            Part([next((x for x in allowed if before[x].isdisjoint(left)), allowed[0])], [])
        )
        left.remove(parts[-1].own[0])
    tied = {x for x in roles.parameters if x not in plain or "sum_to_zero" in x.base}
    by_hand = [x for x in terms if not x.is_cut and x.parameters & tied]
    for term in terms:
        partner = roles.partners.get(term, term)
        if partner is term and not term.densities and not term.is_cut and term.parameters <= plain:
            # It may hold the constant of a density that is written out, as in log(tau).
            partner = next((x for x in by_hand if term.parameters < x.parameters), term)
        read = term.parameters | partner.parameters
        if last := [x for x in parts if x.own[0] in read]:
            last[-1].terms.append(term)
    return parts


def is_textbook(part: Part, size: int) -> bool:
    """Whether it is dear to measure, and one of Stan's own densities on its whole support."""
    if len(part.own) != 1 or len(part.terms) != 1:
        return False
    (parameter,), (term,) = part.own, part.terms
    if size <= _MAX_INTEGRATED and not parameter.is_transformed:
        return False
    support = parameter.base * parameter.is_transformed
    support += "".join(x + y for x, y in parameter.bounds.items())
    text = "".join(term.text.split())
    if support not in _TEXTBOOK or not re.fullmatch(
        rf"({_TEXTBOOK[support]})_lpdf\( *\)", outline(text)
    ):
        return False
    variate, name = next(calls(text, r"\w+"))[1][0], parameter.name
    heads = "".join("".join(x.text.split()) for x in term.statement.heads)
    length = "".join(re.findall(r"\[([^\],]*)", parameter.type)[0].split())
    index = variate.removeprefix(f"{name}[").removesuffix("]")
    is_whole = (variate, heads) in {
        (name, ""),
        (f"to_vector({name})", ""),
        (f"{name}[{index}]", f"for({index}in1:{length})"),
    }
    return is_whole and parameter not in term.densities[0].arguments


def code_of(
    part: Part, program: Program, values: Mapping[str, np.ndarray], is_relaxed: bool = False
) -> tuple[str, dict[str, np.ndarray]]:
    """The part as a program with nothing that it does not need, and its parents as data.

    In a relaxed one, an ordered vector may have its entries in any order.
    """
    needs, own = part.needs | {*part.own}, {*part.own}
    for empty in [x for x in part.parents if x.name not in values]:
        needs, own = needs | needed(empty.type, empty.declaration), own | {empty}
    parents = [x for x in program.variables if x in needs - own and x.is_parameter]
    chosen: dict[Statement, str] = {}
    for variable in needs:
        if not variable.is_parameter:
            for x in variable.declaration, *(y.statement for y in variable.assignments):
                chosen |= {x: with_constants(x, program)} if x.body is None else {}
    added = [x.statement for x in part.terms]
    for x in chosen:
        if re.search(r"\w_rng\s*\(", x.text) or (adds_to_target(x.text) and x not in added):
            raise NotImplementedError(f"it cannot repeat {x}")
    for term in part.terms:
        is_new = not adds_to_target(term.statement.text) or term.statement not in chosen
        chosen[term.statement] = chosen.get(term.statement, "") + term.code * is_new

    def declared(block: str) -> str:
        kept = (x for x in program.variables if x.declaration.block == block and x in needs)
        return "".join(f"{x.type} {x.name};\n" for x in kept if x not in parents)

    def written(block: str) -> str:
        return write(program.block(block), chosen)

    parameters = declared("parameters")
    if is_relaxed:
        parameters = re.sub(r"\bpositive_ordered\b", "vector<lower=0>", parameters)
        parameters = re.sub(r"\bordered\b", "vector", parameters)
    blocks = {
        "data": "".join(_as_data(x, values[x.name].shape) for x in parents) + declared("data"),
        "transformed data": written("transformed data"),
        "parameters": parameters,
        "transformed parameters": f"real {TOTAL} = 0;\n{written('transformed parameters')}",
        "model": f"target += {TOTAL};\n{written('model')}",
    }
    return assemble(program, blocks), {x.name: values[x.name] for x in parents}


def _as_data(parameter: Variable, shape: tuple[int, ...]) -> str:
    base = parameter.base
    if base not in ("real", "row_vector"):
        base = "matrix" if re.search("matrix|cholesky", base) else "vector"
    depth = len(shape) - {"real": 0, "matrix": 2}.get(base, 1)
    outer, inner = (str(list(x)) if x else "" for x in (shape[:depth], shape[depth:]))
    return f"{'array' * bool(outer)}{outer} {base}{inner} {parameter.name};\n"

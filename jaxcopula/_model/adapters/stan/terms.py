"""The terms that a Stan program adds to its target, with the densities that each one holds."""

import dataclasses
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxcopula._model.adapters.stan.constants import read_tilde, with_constants
from jaxcopula._model.adapters.stan.syntax import (
    Program,
    Statement,
    Variable,
    calls,
    closing,
    conditions,
    named,
    needed,
    sources,
    summands,
    walk,
)

TOTAL = "jaxcopula_total"  # stands for the target among the transformed parameters
_DENSITY = r"(\w+)_lu?p[dm]f"


class Density(NamedTuple):
    """A call of a log density or a log mass function."""

    family: str
    variate: set[Variable]  # the sources of the value to the left of the bar
    bare: Variable | None  # the variable that stands there by itself, whole or in part
    arguments: set[Variable]  # the parameters on which the rest depends
    is_centred: bool  # on zero or on parameters, so that it cannot state a measured value
    is_repeated: bool  # for each entry of the data on which it is centred
    entry: str  # the subscript of `bare`, if that is a plain number


@dataclasses.dataclass(eq=False)
class Term:
    """A summand of the target, or a statement that may reject the parameters."""

    statement: Statement
    text: str
    code: str  # statements that add this term alone
    program: Program
    is_cut: bool = False
    is_declared_prior: bool = False  # by way of `lprior`

    @functools.cached_property
    def needs(self) -> set[Variable]:
        return needed(self.text, self.statement)

    @functools.cached_property
    def parameters(self) -> set[Variable]:
        return parameters_among(self.needs)

    @functools.cached_property
    def densities(self) -> list[Density]:
        """Those in the text, and those that reach it through variables and functions."""
        through = (y for x in self.reads() for y in x.assignments)
        texts = [(self.text, self.statement), *((x.value, x.statement) for x in through)]
        return [y for x in texts for y in _densities(*x, self.program, ())]

    def reads(self, with_indices: bool = False) -> set[Variable]:
        texts = [(self.text, self.statement), *conditions(self.statement)]
        texts += [(x.text, x) for x in self.statement.heads if with_indices]
        return {y for x in texts for y in sources(*x, with_indices)}

    def reads_outside_densities(self) -> set[Variable]:
        text = self.text
        while call := re.search(rf"\b(?:{_DENSITY}|\w+_l?c?cdf)\s*\(", text):
            text = text[: call.start()] + text[closing(text, call.end()) + 1 :]
        return sources(text, self.statement)


def parameters_among(variables: set[Variable]) -> set[Variable]:
    return {x for x in variables if x.is_parameter}


def find_terms(program: Program) -> list[Term]:
    statements = list(walk(program.block("transformed parameters") + program.block("model")))
    totals = [x for x in program.variables if _is_running_total(x, statements)]
    added = {y.statement: (x, y.value) for x in totals for y in x.assignments}
    terms = []
    for statement in statements:
        text, code = statement.text, with_constants(statement, program)
        total, value = added.get(statement, (None, _increment(statement)))
        if tilde := read_tilde(statement, program):
            terms.append(Term(statement, tilde.call + tilde.truncation, code, program))
        elif value:
            to = "target" if statement.block == "model" else TOTAL
            is_prior = total is not None and total.name == "lprior"
            for x in summands(re.sub(r"_lu(p[dm]f)\b", r"_l\1", value)):
                if statement.scope.get(x) not in totals and not re.fullmatch(r"0\.?0*", x):
                    is_cut = "negative_infinity" in x
                    terms.append(Term(statement, x, f"{to} += {x};", program, is_cut, is_prior))
        elif adds_to_target(text):
            terms.append(Term(statement, text, code, program))
        elif re.match(r"(?!print\b|tuple\b)\w+\s*\(", text):
            text = "" if re.match(r"(reject|fatal_error)\b", text) else text
            terms.append(Term(statement, text, f"{text or 'reject(0)'};", program, is_cut=True))
    checked = [x for x in program.variables if x.declaration.block == "transformed parameters"]
    checked = [x for x in checked if x.is_constrained and x not in totals]
    return terms + [Term(x.declaration, x.name, "", program, is_cut=True) for x in checked]


def adds_to_target(text: str) -> bool:
    return bool(re.search(r"\w_(?:lp|jacobian)\s*\(", text))


def _increment(statement: Statement) -> str:
    found = re.match(r"(?:target|jacobian)\s*\+=(.*)", statement.text, re.S)
    return found[1] if found else ""


def _is_running_total(variable: Variable, statements: list[Statement]) -> bool:
    """Whether it only gathers terms, and is then added to the target once."""
    writers = [x.statement for x in variable.assignments]
    uses = [x for x in statements if x is not variable.declaration and x not in writers]
    uses = [x for x in uses if variable in named(x.text, x) and not x.text.startswith("print")]
    if variable.type != "real" or variable.declaration not in statements or len(uses) != 1:
        return False
    return (
        summands(_increment(uses[0])).count(variable.name) == 1
        and named(uses[0].text, uses[0]).count(variable) == 1
        and uses[0].heads == variable.declaration.heads
        and all(x.heads == uses[0].heads for x in writers[:1])
        and all(x.operator == "+=" for x in variable.assignments[1:])
        and all(variable not in named(x.value, x.statement) for x in variable.assignments)
        and all(statements.index(x) < statements.index(uses[0]) for x in writers)
    )


def _densities(
    text: str, statement: Statement, program: Program, callers: tuple[Statement, ...]
) -> Iterator[Density]:
    def parameters_of(texts: list[str]) -> set[Variable]:
        return parameters_among(sources(", ".join(texts), statement))

    for call, (variate, *rest) in calls(text, _DENSITY):
        bare = re.fullmatch(r"(?:to_\w+\s*\(\s*)?(\w+)\s*(?:\[[^\]]*\]\s*)*'?\)?", variate)
        variable = statement.scope.get(bare[1]) if bare else None
        centre = [*rest, "0", "0"]["student_t" in call[1]]
        around = sources(centre, statement)
        is_centred = bool(re.fullmatch(r"0\.?0*", centre) or parameters_among(around))
        is_centred &= not any(x.is_data for x in around)
        whole = statement.scope.get(re.sub(r"\[[A-Za-z]\w*\]$", "", centre))
        values = sources(variate, statement)
        indices = sources(variate, statement, with_indices=True) - values
        is_repeated = bool(whole and whole.is_data and whole.is_container) and (
            any(x.is_container for x in indices) or not any(x.is_container for x in values)
        )
        entry = "".join(re.findall(r"^\w+\[([\d,]+)\]$", variate.replace(" ", "")))
        yield Density(
            call[1], values, variable, parameters_of(rest), is_centred, is_repeated, entry
        )
    for function in program.block("functions"):
        name, *formals = re.findall(r"(\w+)\s*[(,)]", re.sub(r"\[[^\]]*\]", " ", function.text))
        passed = re.sub(r"_lp([dm])f$", r"_lu?p\1f", name)
        uses = [] if passed != name else [given for _, given in calls(text, name)]
        # reduce_sum calls it with a slice, two indices and the further arguments.
        for _, given in calls(text, r"reduce_sum\w*"):
            uses += [[given[1], "", "", *given[3:]]] if re.fullmatch(passed, given[0]) else []
        for given in uses if function not in callers else []:
            actual = dict(zip(formals, given, strict=False))
            for inner in walk([function]):
                tilde = read_tilde(inner, program)
                for x in _densities(
                    tilde.call if tilde else inner.text, inner, program, (*callers, function)
                ):
                    variate = ", ".join(actual.get(y.name, "") for y in x.variate)
                    bare_name = actual.get(x.bare.name, "") if x.bare else ""
                    values = sources(variate, statement)
                    rest_of_them = parameters_of(given) - values
                    variable = statement.scope.get(bare_name)
                    yield x._replace(variate=values, bare=variable, arguments=rest_of_them)

"""The terms of regression models, and the models that differ in one term alone."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

from jaxcopula._results.tables import listed

Term = frozenset[str]  # one factor, or those of an interaction
Terms = dict[str, frozenset[Term]]  # by model

# Brackets around a sum, powers, nesting and subtraction would each change which terms there are.
_UNREAD = re.compile(r"(^|[\s+*:~])\((?![^()]*\|)|(\^|/|\s-)(?![^()]*\))")


def read_terms(names: Sequence[str], given: Mapping[str, Iterable[str]] | None) -> Terms:
    """Take each model's terms as they are given, or else from its name as a formula."""
    if given is None:
        return {name: _of_formula(name) for name in names}
    given = {str(name): terms for name, terms in given.items()}
    if lacking := [name for name in names if name not in given]:
        raise ValueError(f"terms must have an entry for every model, but lacks {listed(lacking)}.")
    return {
        name: _of_formula(terms) if isinstance(terms, str) else frozenset(map(_term, terms))
        for name, terms in ((name, given[name]) for name in names)
    }


def sides_for(text: str, models: Terms, matched: bool) -> tuple[set[str], set[str]]:
    """Return the models that have a term, and those that they are weighed against."""
    term = _term(text)
    inside = {name for name, terms in models.items() if term in terms}
    if not inside:
        known = sorted({":".join(sorted(x)) for terms in models.values() for x in terms})
        raise ValueError(
            f"No model has the term {text!r}; the terms are {listed(known)}. Name the models by "
            'their formulas, such as "a + b + a:b", or pass terms.'
        )
    if not matched:
        return inside, set(models) - inside
    stripped = {x: models[x] - {term} for x in inside if not any(term < y for y in models[x])}
    wanted = set(stripped.values())
    against = {name for name, terms in models.items() if terms in wanted}
    if not against:
        raise ValueError(
            f"No two models differ in {text!r} alone, without an interaction that holds it. Add "
            "such a pair, or leave matched out."
        )
    found = {models[name] for name in against}
    return {name for name, rest in stripped.items() if rest in found}, against


def _of_formula(formula: str) -> frozenset[Term]:
    if _UNREAD.search(formula):
        raise ValueError(
            f"The terms of {formula!r} cannot be read, since only +, * and : are understood. "
            'List them: terms={name: ["a", "b", "a:b"], ...}.'
        )
    terms: set[Term] = set()
    for part in _split(formula.rpartition("~")[2], "+"):
        crossed = list(map(_term, _split(part, "*")))
        for count in range(1, len(crossed) + 1):
            terms |= {Term().union(*x) for x in itertools.combinations(crossed, count)}
    # The model with no terms goes by many names.
    return frozenset(x for x in terms if ":".join(x).lower() not in ("", "1", "null", "none"))


def _term(text: str) -> Term:
    return frozenset("".join(factor.split()) for factor in _split(str(text), ":"))


def _split(text: str, sign: str) -> list[str]:
    """Split at a sign, except inside brackets."""
    return re.split(rf"{re.escape(sign)}(?![^()]*\))", text)

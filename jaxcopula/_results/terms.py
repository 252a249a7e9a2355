"""The terms of regression models, and the models that differ in one term alone."""

import difflib
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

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


def formulas_of(terms: Sequence[str], included: np.ndarray) -> tuple[str, ...]:
    """Name each row of a (model, term) array of Booleans by the right side of its formula."""
    return tuple(" + ".join(itertools.compress(terms, row.tobytes())) or "1" for row in included)


def is_random(text: str) -> bool:
    return len(_halves(text)) > 1


def needs_of(terms: Sequence[str]) -> np.ndarray:
    """Say, for each pair, whether the first holds the second: `a:b` holds `a`, `(a|g)` `(1|g)`."""
    parts = list(map(_parts, terms))
    return np.array([[y < x for y in parts] for x in parts], bool).reshape(len(parts), len(parts))


def find_term(text: str, terms: Sequence[str]) -> int:
    """Return the place of a term, however its factors are ordered or spaced."""
    if text in terms:
        return terms.index(text)
    if (wanted := _parts(str(text))) in (parts := list(map(_parts, terms))):
        return parts.index(wanted)
    nearest = difflib.get_close_matches(str(text), terms, max(len(terms), 1), 0)
    raise ValueError(f"There is no term {text!r}; the terms are {listed(nearest)}.")


def _halves(text: str) -> list[str]:
    return _split(re.sub(r"^\s*\((.*)\)\s*$", r"\1", text), "|")


def _parts(text: str) -> Term:
    """Random slopes stay without their fixed ones, so the two kinds have no part in common."""
    if not is_random(text):
        return _term(text)
    slopes, group = map(_term, _halves(text)[:2])
    return frozenset(f"{x}|{sorted(group)}" for x in slopes | {"1"})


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
    return frozenset(re.sub(r"[\s`]", "", factor) for factor in _split(str(text), ":"))


def _split(text: str, sign: str) -> list[str]:
    """Split at a sign, except inside brackets or backticks."""
    parts, depth = [""], 0
    for token in re.findall(r"`[^`]*`|.", text, re.DOTALL):
        depth += (token == "(") - (token == ")")
        if token == sign and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts

"""A formula and a table as terms: each one's columns, and the shape of its coefficients' prior."""

import functools
import itertools
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from formulae.terms.terms import Intercept, Model
from scipy import linalg

from jaxcopula._model.formula.columns import Component, name_of, read_column, read_factor

Kind = Literal["numeric", "fixed", "random"]

_LEAST_EIGENVALUE = 1e-10  # of a correlation matrix


class Coding(NamedTuple):
    """Columns whose coefficients are normal, with a precision proportional to `precision`."""

    values: np.ndarray  # (row, column)
    precision: np.ndarray
    expansion: np.ndarray  # from the coefficients to the effect of every level
    free_labels: list[str]  # one for each coefficient
    labels: list[str]  # one for each effect
    cells: np.ndarray | int = 0  # for factors, the place of each row's effect


class Term(NamedTuple):
    name: str
    kind: Kind
    coding: Coding
    groups: np.ndarray  # each row's group, which has coefficients of its own; 0 unless random

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.groups.max()) + 1, self.coding.values.shape[1]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]


def is_offset(component: Component) -> bool:
    return getattr(getattr(component, "call", None), "callee", None) == "offset"


def read_terms(model: Model, table: pd.DataFrame, weights: np.ndarray) -> list[Term]:
    """Return the terms, the random ones last. Numbers are centred by the rows' `weights`."""
    weights = weights / weights.sum()
    response = name_of(model.response.term.components[0])
    terms: dict[frozenset[str], Term] = {}
    common = [x.components for x in model.common_terms if not isinstance(x, Intercept)]
    if any(len(parts) > 1 and any(map(is_offset, parts)) for parts in common):
        raise ValueError("An offset cannot be in an interaction. Add it on its own, with +.")
    for parts in sorted((x for x in common if not is_offset(x[0])), key=len):
        names = list(map(name_of, parts))
        name, whole = ":".join(names), frozenset(names)
        if response in whole:
            raise ValueError(f"{response!r} is on both sides of the formula. Take it off one.")
        if len(whole) > 1 and any(whole - {x} not in terms for x in whole):
            raise ValueError(
                f"The interaction {name!r} needs its main effects and lower interactions. Write "
                f"{' * '.join(names)}, or (1|{name}) for nested groups."
            )
        coding, has_numbers = _crossed(parts, table, weights)
        if has_numbers:
            coding = coding._replace(values=coding.values - weights @ coding.values)
        kind: Kind = "numeric" if has_numbers else "fixed"
        terms.setdefault(whole, Term(name, kind, coding, np.zeros(len(table), int)))
    _require_independent([x for x in terms.values() if x.kind == "numeric"], weights)

    for effect in model.group_terms:
        parts = getattr(effect.expr, "components", [])
        slopes, factors = (list(map(name_of, x)) for x in (parts, effect.factor.components))
        codes = [read_factor(x, table).codes for x in effect.factor.components]
        groups = np.unique(np.stack(codes, 1), axis=0, return_inverse=True)[1].ravel()
        name = f"({':'.join(slopes) or 1}|{':'.join(factors)})"
        if not groups.any():
            raise ValueError(f"{name!r} has only one group. Take it out of the formula.")
        coding = _crossed(parts, table, weights)[0]
        # No one reads these coefficients, so they may as well be independent.
        root = np.linalg.cholesky(coding.precision)
        values = linalg.solve_triangular(root, coding.values.T, lower=True).T
        coding = coding._replace(values=values, precision=np.eye(len(root)))
        whole = frozenset([*slopes, *(f"|{x}" for x in factors)])
        terms.setdefault(whole, Term(name, "random", coding, groups))
    return list(terms.values())


def _crossed(
    parts: list[Component], table: pd.DataFrame, weights: np.ndarray
) -> tuple[Coding, bool]:
    """Return the product of some variables, and whether any of them is numeric."""
    one = np.ones((1, 1))
    codings, has_numbers = [Coding(np.ones((len(table), 1)), one, one, [""], [""])], False
    for part in parts:
        name, column = name_of(part), read_column(part, table)
        if isinstance(column, pd.Categorical):
            codings.append(_of_factor(name, column))
        else:
            codings.append(_of_numbers(name, column, weights))
            has_numbers = True
    return functools.reduce(_product, codings), has_numbers


def _of_factor(name: str, factor: pd.Categorical) -> Coding:
    """The last level's effect is minus the sum of the others, and the prior treats all alike."""
    labels = [f"{name}[{level}]" for level in factor.categories]
    if len(labels) == 1:
        raise ValueError(_constant(name, factor.categories[0]))
    contrasts = np.vstack([np.eye(len(labels) - 1), -np.ones(len(labels) - 1)])
    return Coding(
        contrasts[factor.codes],
        contrasts.T @ contrasts,
        contrasts,
        labels[:-1],
        labels,
        factor.codes.astype(int),
    )


def _of_numbers(name: str, numbers: np.ndarray, weights: np.ndarray) -> Coding:
    counted = numbers[weights > 0]
    if np.any(np.ptp(counted, axis=0) <= 4 * np.spacing(np.abs(counted[0]))):
        raise ValueError(_constant(name, counted[0, 0]))
    centred, width = numbers - weights @ numbers, numbers.shape[1]
    name = f"`{name}`" if name in ("Intercept", "sigma") else name  # the model has its own
    labels = [name] if width == 1 else [f"{name}[{index}]" for index in range(width)]
    return Coding(centred, centred.T * weights @ centred, np.eye(width), labels, labels)


def _constant(name: str, value: object) -> str:
    return f"{name!r} is {value} in every row that is used. Take it out of the formula."


def _product(first: Coding, second: Coding) -> Coding:
    def joined(*labels: list[str]) -> list[str]:
        return [":".join(filter(None, pair)) for pair in itertools.product(*labels)]

    return Coding(
        (first.values[:, :, None] * second.values[:, None]).reshape(len(first.values), -1),
        np.kron(first.precision, second.precision),
        np.kron(first.expansion, second.expansion),
        joined(first.free_labels, second.free_labels),
        joined(first.labels, second.labels),
        first.cells * len(second.labels) + second.cells,
    )


def _require_independent(terms: list[Term], weights: np.ndarray) -> None:
    """The prior of the numeric terms inverts their covariance. A factor's needs no such thing."""
    if not terms:
        return
    values = np.hstack([term.coding.values for term in terms])
    covariance = values.T * weights @ values
    scales = np.sqrt(np.diagonal(covariance)) + np.finfo(float).tiny ** 0.5
    sizes, directions = np.linalg.eigh(covariance / np.outer(scales, scales))
    if sizes[0] < _LEAST_EIGENVALUE:
        owners = np.repeat([term.name for term in terms], [term.size for term in terms])
        names = list(dict.fromkeys(owners[np.abs(directions[:, 0]) > 1e-3].tolist()))
        raise ValueError(
            f"The columns of {', '.join(map(repr, names))} are collinear in the {len(values):,} "
            "rows that are used, so they have no g-prior. Take one of them out of the formula."
        )

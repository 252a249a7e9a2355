"""The sub-models of one model: the best of them, each term's odds, and averaged coefficients."""

import dataclasses
import itertools
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from scipy import special

from jaxcopula._results.bayes_factor import verdict
from jaxcopula._results.comparison import Comparison, softmax_error
from jaxcopula._results.inclusion import Inclusion, include, log_odds
from jaxcopula._results.tables import (
    csv_table,
    data_frame,
    exponential,
    html_table,
    probability_text,
    text_table,
    with_error,
)
from jaxcopula._results.terms import find_term, formulas_of, needs_of

if TYPE_CHECKING:
    from pandas import DataFrame

Table = Literal["models", "terms", "coefficients"]
Columns = dict[str, np.ndarray]

_SHOWN_MODELS, _SHOWN_ROWS, _LONGEST_NAME = 5, 40, 44
_BEYOND_A_SEARCH = 1000  # the models on the losing side of such odds are hardly visited
# Of the squares, the farthest hundredth of the draws hold 8% in a normal, and 98% in a Cauchy.
_FARTHEST, _MOST_IN_THE_FARTHEST = 100, 0.7
_NO_MOMENTS = (
    "A mean and sd of nan would rest on a few far draws, and may not exist. That happens when a "
    "term separates the outcomes, or has few levels. The interval holds."
)


class Tally(NamedTuple):
    """A row for each model that was scored. Files hold these names."""

    included: np.ndarray
    log_evidence: np.ndarray
    std_error: np.ndarray
    reliable: np.ndarray
    prior: np.ndarray
    log_weight: np.ndarray  # of how many models it stands for, which is 1 unless it was sampled
    search_error: np.ndarray  # that weight's relative error


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TermComparison(Comparison):
    """A `Comparison` of the models that have some of the same terms, named by their formulas.

    After a search it holds the models that were scored, whose probabilities sum to less than 1.
    The tables of terms and of coefficients allow for the others.

    Attributes:
        terms: The names of all the terms.
        included: Of shape (model, term): whether each model has each term.
        is_searched: Whether there were too many models to list.
    """

    terms: tuple[str, ...]
    included: np.ndarray
    is_searched: bool
    _tally: Tally
    _odds: np.ndarray  # (tested term, 2): the posterior log odds, and their error
    _prior_odds: np.ndarray
    _coefficients: Columns

    @classmethod
    def of(
        cls,
        terms: Sequence[str],
        tally: Tally,
        prior_odds: np.ndarray,
        coefficients: Columns,
        *,
        is_searched: bool,
        reliable: bool,
        messages: Sequence[str],
    ) -> "TermComparison":
        order = np.argsort(-tally.log_evidence - np.log(tally.prior), kind="stable")
        tally = Tally(*(column[order] for column in tally))
        mass = tally.log_evidence + np.log(tally.prior) + tally.log_weight
        weights, errors = special.softmax(mass), np.hypot(tally.std_error, tally.search_error)
        own_share = np.exp(-tally.log_weight)
        return cls(
            names=formulas_of(terms, tally.included),
            log_evidence=tally.log_evidence,
            std_error=tally.std_error,
            log_bayes_factor=tally.log_evidence - tally.log_evidence[0],
            log_bayes_factor_error=_errors_against(tally.std_error, 0),
            prior=tally.prior,
            probability=weights * own_share,
            probability_error=softmax_error(weights, errors) * own_share,
            model_reliable=tally.reliable,
            reliable=reliable,
            messages=tuple(messages),
            terms=tuple(terms),
            included=tally.included,
            is_searched=is_searched,
            _tally=tally,
            _odds=odds_of_terms(tally.included, mass, errors),
            _prior_odds=prior_odds,
            _coefficients=coefficients,
        )

    def inclusion(
        self,
        group: Iterable[str] | Callable[[str], bool] | None = None,
        *,
        term: str | None = None,
        matched: bool = False,
        terms: Mapping[str, Iterable[str]] | None = None,
    ) -> Inclusion:
        """As for any `Comparison`. After a search it takes only a term, without `matched`."""
        is_term = term is not None and group is None and terms is None
        if self.is_searched and (matched or not is_term):
            raise ValueError(
                "A search has not seen every model, so it gives only inclusion(term=...). For "
                "other groups, raise max_models until all are listed."
            )
        if term is None or not is_term:
            return super().inclusion(group, term=term, matched=matched, terms=terms)
        place, (names, columns) = find_term(term, self.terms), self._table("terms")[1:]
        if self.terms[place] not in names:
            raise ValueError(f"Every model has {term!r}. To test it, name it in `terms`.")
        inside = self.included[:, place]
        if matched:
            needs = needs_of(self.terms)
            against = ~inside & self.included[:, needs[place]].all(axis=1)
            inside = inside & ~self.included[:, needs[:, place]].any(axis=1)
            arrays = self.prior, self.log_evidence, self.std_error
            return include(self.names, inside, against, *arrays, self.reliable)
        row = [float(column[names.index(self.terms[place])]) for column in columns.values()]
        sides = [tuple(itertools.compress(self.names, x.tolist())) for x in (inside, ~inside)]
        return Inclusion(sides[0], row[0], row[1], row[2], row[3], row[4], self.reliable, sides[1])

    def average(self) -> Columns:  # type: ignore[override]
        """Return 4,000 draws of each coefficient, averaged over the models.

        A coefficient is at its null, such as 0, in the models that lack its term.
        """
        return {name: draws.copy() for name, draws in self._coefficients.items()}

    def to_dataframe(self, table: Table = "models") -> "DataFrame":
        """Return the `"models"`, the `"terms"` or the `"coefficients"` as a pandas DataFrame."""
        return data_frame(*self._table(table))

    def to_csv(self, table: Table = "models") -> str:
        """Return such a table as CSV text, in which no name can act as a spreadsheet formula."""
        return csv_table(*self._table(table))

    def __repr__(self) -> str:
        return "\n\n".join(text_table(*part) for part in self._parts())

    def _repr_html_(self) -> str:
        return "".join(html_table(*part) for part in self._parts())

    @property
    def _smallest(self) -> int:
        return int(self.included.sum(axis=1).argmin())

    def _columns(self) -> Columns:
        columns, null = super()._columns(), self._smallest
        for name in "included", "_odds", "_prior_odds":
            del columns[name]
        return columns | {
            "log_bayes_factor_null": self.log_evidence - self.log_evidence[null],
            "log_bayes_factor_null_error": _errors_against(self.std_error, null),
        }

    def _table(self, table: Table) -> tuple[str, Sequence[str], Columns]:
        if table == "models":
            return "model", self.names, self._columns()
        if table == "terms":
            (odds, error), (prior_odds, prior_error) = self._odds.T, self._prior_odds.T
            columns = {
                "prior": special.expit(prior_odds),
                "probability": special.expit(odds),
                "probability_error": special.expit(odds) * special.expit(-odds) * error,
                "log_bayes_factor": odds - prior_odds,
                "log_bayes_factor_error": np.hypot(error, prior_error),
            }
            tested = np.flatnonzero(~self.included.all(axis=0))
            return "term", [self.terms[place] for place in tested], columns
        if table != "coefficients":
            raise ValueError(f'The tables are "models", "terms" and "coefficients", not {table!r}.')
        draws = np.array(list(self._coefficients.values()))
        low, high = np.quantile(draws, [0.025, 0.975], axis=1)
        mean, sd = np.where(list(map(_has_moments, draws)), [draws.mean(1), draws.std(1)], np.nan)
        columns = {"mean": mean, "sd": sd, "2.5%": low, "97.5%": high}
        return "coefficient", list(self._coefficients), columns

    def _parts(self) -> list[tuple[list[list[str]], list[str]]]:
        """Return the rows of each printed table, and the notes under it."""
        columns, null = self._columns(), self.names[self._smallest]
        models = [["model", "probability", "Bayes factor", "its logarithm", "verdict"]]
        for row, name in enumerate(self.names[:_SHOWN_MODELS]):
            value = columns["log_bayes_factor_null"][row]
            first, *more = textwrap.wrap(name, _LONGEST_NAME, subsequent_indent="  ")
            models.append(
                [
                    first,
                    probability_text(self.probability[row], self.probability_error[row]),
                    exponential(value),
                    with_error(value, columns["log_bayes_factor_null_error"][row]),
                    verdict(self.model_reliable[row], self.std_error[row]),
                ]
            )
            models += [[line, *[""] * 4] for line in more]
        count, rest = len(self.names), self.probability[_SHOWN_MODELS:]
        about = "the intercept alone" if null == "1" else repr(null)
        scope = f"Bayes factors are against {about}."
        if self.is_searched:
            scope += (
                f" A search scored {count:,} models, with a probability of "
                f"{min(self.probability.sum(), 1):.2g}. The tables below allow for the others, and "
                "their errors include the search's."
            )
        elif len(rest):
            scope += f" {len(rest):,} more models share a probability of {rest.sum():.2g}."

        terms = [["term", "prior", "probability", "Bayes factor", "its logarithm", ""]]
        _, names, columns = self._table("terms")
        for name, prior, chance, error, *factor in zip(names, *columns.values(), strict=True):
            cells = [exponential(factor[0]), with_error(*factor)]
            if self.is_searched and abs(factor[0]) > math.log(_BEYOND_A_SEARCH):
                cells = [f"{'>' if factor[0] > 0 else '< 1 /'} {_BEYOND_A_SEARCH}", ""]
            terms.append([name, f"{prior:.3g}", probability_text(chance, error), *cells, ""])

        averaged = [["averaged coefficient", "mean", "sd", "2.5%", "97.5%", ""]]
        _, names, columns = self._table("coefficients")
        for name, *numbers in zip(names, *columns.values(), strict=True):
            # Further digits would be those of the draws, not of the posterior.
            width = (numbers[3] - numbers[2]) / 100 if np.isnan(numbers[1]) else numbers[1]
            places = max(1 - math.floor(math.log10(width)), 0) if width > 0 else 0
            averaged.append([name, *(f"{x:z.{places}f}" for x in numbers), ""])
        notes = [_NO_MOMENTS] * bool(np.isnan(columns["sd"]).any()) + list(self.messages)
        if (extra := len(names) - _SHOWN_ROWS) > 0:
            notes.insert(0, f'{extra:,} more are in to_dataframe("coefficients").')
        parts = [(models, [scope]), (terms, []), (averaged[: _SHOWN_ROWS + 1], notes)]
        return [part for part in parts if len(part[0]) > 1]


def odds_of_terms(included: np.ndarray, log_mass: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the log odds and their error, for each term that some of the models lack."""
    odds = [log_odds([x, ~x], log_mass, error) for x in included.T.copy() if not x.all()]
    return np.reshape(odds, (-1, 2))


def _has_moments(draws: np.ndarray) -> bool:
    values = np.unique(draws)  # in which the heap at a null is one point
    squares = np.sort((values - np.median(values)) ** 2)[::-1]
    return not squares[: len(values) // _FARTHEST].sum() > _MOST_IN_THE_FARTHEST * squares.sum()


def _errors_against(errors: np.ndarray, place: int) -> np.ndarray:
    return np.hypot(errors, errors[place]) * (np.arange(len(errors)) != place)

"""Ranking several models by posterior probability."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import softmax

from jaxcopula._model.observations import differ
from jaxcopula._results.averaging import mix_draws, own_draws
from jaxcopula._results.bayes_factor import (
    DECISIVE_ERRORS,
    DIFFERENT_DATA_ADVICE,
    IMPROPER_ADVICE,
    as_evidence,
    verdict,
)
from jaxcopula._results.evidence import Evidence
from jaxcopula._results.inclusion import Inclusion, include
from jaxcopula._results.tables import (
    csv_table,
    data_frame,
    html_table,
    listed,
    probability_text,
    text_table,
    with_error,
)
from jaxcopula._results.terms import read_terms, sides_for
from jaxcopula._runtime.checks import warn
from jaxcopula._runtime.staging import is_concrete

_SHOWN_ROWS = 20
# Among hundreds of models some always tie; it matters only for those with some probability.
_CONTENDER_PROBABILITY = 0.01


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Models in order of posterior probability, the most probable first.

    Each array has one entry for each model, in the order of `names`. `comparison[name]` gives one
    model's entries as a dict. Errors are Monte Carlo standard errors, and NaN where unknown.

    Attributes:
        names: The models' names.
        log_evidence: Each model's log marginal likelihood.
        std_error: Its error.
        log_bayes_factor: Against the first model.
        log_bayes_factor_error: Its error.
        prior: The normalised prior probabilities.
        probability: The posterior probabilities.
        probability_error: Their errors, to first order.
        model_reliable: Each result's own `reliable`.
        reliable: Whether every result is reliable and all of them are comparable.
        messages: What is doubtful and what to do about it.
    """

    names: tuple[str, ...]
    log_evidence: np.ndarray
    std_error: np.ndarray
    log_bayes_factor: np.ndarray
    log_bayes_factor_error: np.ndarray
    prior: np.ndarray
    probability: np.ndarray
    probability_error: np.ndarray
    model_reliable: np.ndarray
    reliable: bool
    messages: tuple[str, ...]
    _draws: tuple[Any, ...] = ()  # those that each result holds

    def __getitem__(self, name: str) -> dict[str, Any]:
        if (name := str(name)) not in self.names:
            raise KeyError(f"There is no model {name!r}; the models are {listed(self.names)}.")
        index = self.names.index(name)
        return {label: column[index].item() for label, column in self._columns().items()}

    def inclusion(
        self,
        group: Iterable[str] | Callable[[str], bool] | None = None,
        *,
        term: str | None = None,
        matched: bool = False,
        terms: Mapping[str, Iterable[str]] | None = None,
    ) -> Inclusion:
        """The probability of a group of models, and its Bayes factor against all the others.

        Args:
            group: The names of its models, or a function that says whether a name is in it.
            term: In place of `group`, a term such as `"a"` or `"a:b"`: the models that have it.
            matched: Use only pairs of models that differ in `term` alone, and that have no
                higher interaction with it.
            terms: Each model's terms, by its name. By default they are read from the names, as
                formulas such as `"a + b + a:b"`, `"y ~ a * b"` or `"null"`.
        """
        if term is not None and group is None:
            names, others = sides_for(term, read_terms(self.names, terms), matched)
        elif group is None or term is not None or matched or terms is not None:
            raise TypeError(
                "inclusion takes either a group of models or a term, and matched and terms need a "
                'term: inclusion(["a", "a + b"]) or inclusion(term="a", matched=True).'
            )
        else:
            chosen = filter(group, self.names) if callable(group) else group
            names = {chosen} if isinstance(chosen, str) else set(map(str, chosen))
            others = set(self.names) - names
        if unknown := sorted(names - set(self.names)):
            raise KeyError(
                f"There is no model {unknown[0]!r}; the models are {listed(self.names)}."
            )
        inside, against = (np.array([x in side for x in self.names]) for side in (names, others))
        return include(
            self.names,
            inside,
            against,
            self.prior,
            self.log_evidence,
            self.std_error,
            self.reliable,
        )

    def average(
        self,
        draws: Mapping[str, Any] | None = None,
        *,
        fill: Any = None,
        num_draws: int = 4000,
        batch_ndims: int = 1,
    ) -> dict[str, np.ndarray]:
        """Mix the models' draws in proportion to their probabilities.

        Args:
            draws: By model, its `Posterior`, a NumPyro `MCMC` object, ArviZ data, or a dict of
                arrays. A model needs no entry if `evidence` made its draws, or if it has no
                parameters. Draws that `evidence` made are preferred to those of a `Posterior`.
            fill: What a parameter stands for in a model that lacks it, such as 0 or NaN: one
                value, or a dict by parameter. It is required if any is absent.
            num_draws: How many draws to return. Some repeat if a model has too few.
            batch_ndims: For plain arrays, 1 for the shape (draw, ...), or 2 for (chain, draw, ...).

        Returns:
            For each parameter's name, an array whose first axis has the length `num_draws`.

        Warns:
            EvidenceWarning: The comparison is not reliable.
        """
        probabilities = dict(zip(self.names, self.probability, strict=True))
        own = self._draws or (None,) * len(self.names)
        averaged = mix_draws(probabilities, own, draws, fill, num_draws, batch_ndims)
        if not self.reliable:
            warn(f"average: The models' probabilities are in doubt. {self.messages[0]}")
        return averaged

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with one row for each model, indexed by name."""
        return data_frame("model", self.names, self._columns())

    def to_csv(self) -> str:
        """The whole table as CSV text, in which no name can act as a spreadsheet formula."""
        return csv_table("model", self.names, self._columns())

    def __repr__(self) -> str:
        return text_table(*self._display())

    def _repr_html_(self) -> str:
        return html_table(*self._display())

    def _columns(self) -> dict[str, np.ndarray]:
        arrays = {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}
        return {key.removeprefix("model_"): value for key, value in arrays.items()}

    def _display(self) -> tuple[list[list[str]], list[str]]:
        rows = [["model", "log evidence", "log Bayes factor", "prior", "probability", "verdict"]]
        are_comparable = self.reliable or not self.model_reliable.all()  # as far as is known
        for i, name in enumerate(self.names[:_SHOWN_ROWS]):
            rows.append(
                [
                    name,
                    with_error(self.log_evidence[i], self.std_error[i]),
                    with_error(self.log_bayes_factor[i], self.log_bayes_factor_error[i])
                    if i
                    else "0",
                    f"{self.prior[i]:.3g}",
                    probability_text(self.probability[i], self.probability_error[i]),
                    verdict(self.model_reliable[i] and are_comparable, self.std_error[i]),
                ]
            )
        if np.ptp(self.prior) == 0:
            rows = [row[:3] + row[4:] for row in rows]
        notes = list(self.messages)
        if len(rest := self.probability[_SHOWN_ROWS:]):
            more = f"{len(rest):,} more models share a probability of {rest.sum():.2g}"
            notes.insert(0, f"{more}; to_dataframe() and to_csv() have them all.")
        return rows, notes


def compare(
    results: Mapping[str, Evidence | float] | Evidence,
    prior: Mapping[str, float] | Sequence[float] | None = None,
    *,
    names: Sequence[str] | None = None,
) -> Comparison:
    """Rank models of the same data: log Bayes factors and posterior probabilities, with errors.

    The errors are taken to be independent, so estimate each evidence with its own key.

    Args:
        results: Each model's `Evidence` by name, or one batch of results from `vmap`. A known log
            evidence may stand in for an `Evidence`, as a plain number.
        prior: Prior weights, by name or in the order of `results`. They need not sum to 1, and
            are equal by default.
        names: For a batch, a name for each of its results. By default, its label or its index.

    Warns:
        EvidenceWarning: A result is unreliable, the models saw different data, or the error could
            change the rank of a model that has at least 1% of the probability.
    """
    named = _by_name(results, names)
    weights = prior_weights(prior, list(named))
    value = np.array([result.log_evidence for result in named.values()], dtype=float)
    if len(invalid := np.flatnonzero(~np.isfinite(value))):
        raise ValueError(
            f"The log evidence of {listed([list(named)[i] for i in invalid])} is not finite, so "
            "no probability can be computed. Print that result to see why, or leave it out."
        )
    with np.errstate(divide="ignore"):
        score = value + np.log(weights)
    order = np.argsort(-score, kind="stable")
    items = list(named.items())
    ranked = dict(items[i] for i in order)
    value, score, probability = value[order], score[order], softmax(score[order])
    error = np.array([result.std_error for result in ranked.values()], dtype=float)
    reliable = np.array([result.reliable for result in ranked.values()], dtype=bool)

    faults = find_faults(ranked)
    cautions = _close_ranks(list(ranked), score, error, probability)
    if faults or cautions:
        warn("compare: " + "\n".join(faults + cautions))
    return Comparison(
        names=tuple(ranked),
        log_evidence=value,
        std_error=error,
        log_bayes_factor=value - value[0],
        log_bayes_factor_error=np.append(0.0, np.hypot(error[1:], error[0])),
        prior=weights[order],
        probability=probability,
        probability_error=softmax_error(probability, error),
        model_reliable=reliable,
        reliable=not faults,
        messages=(*faults, *cautions, *find_notes(ranked)),
        _draws=tuple(map(own_draws, ranked.values())),
    )


def _by_name(results: Any, names: Sequence[str] | None) -> dict[str, Evidence]:
    if not is_concrete(results):
        raise TypeError("compare builds a table on the host. Inside jit, use jc.bayes_factor.")
    if isinstance(results, Evidence) and np.ndim(results.log_evidence) == 1:
        members = unstack(results)
        own = range(len(members)) if results.labels is None else results.labels.texts()
        labels = list(map(str, own if names is None else names))
    elif isinstance(results, Mapping) and names is None:
        labels, members = list(map(str, results)), list(results.values())
    else:
        raise TypeError(
            'compare takes a dict of results, such as {"null": r0, "full": r1}, or one batch of '
            "results from vmap. Only a batch takes names."
        )
    if not members:
        raise ValueError("There are no results to compare.")
    if len(set(labels)) != len(members) or len(labels) != len(members):
        raise ValueError(f"The {len(members)} results need as many names, all different.")
    named = {x: as_evidence(y, f"The result {x!r}") for x, y in zip(labels, members, strict=True)}
    for label, member in named.items():
        if np.ndim(member.log_evidence):
            raise ValueError(
                f"The result {label!r} is a batch. Pass it alone to compare its members, or pick "
                "one with jax.tree.map(lambda x: x[i], results)."
            )
    return named


def unstack(batch: Evidence) -> list[Evidence]:
    """Split a batch along its first axis, on the host and without the fitted densities."""
    leaves, structure = jax.tree.flatten(dataclasses.replace(batch, approximation=None))
    return [
        jax.tree.unflatten(structure, row) for row in zip(*map(np.asarray, leaves), strict=True)
    ]


def for_each_model(prior: Any, names: Sequence[str], option: str) -> np.ndarray:
    """Read an option that has a number for each model, by name or in order."""
    if isinstance(prior, Mapping) or hasattr(prior, "to_dict"):  # a pandas Series has labels too
        prior = {str(name): weight for name, weight in prior.items()}
        if odd := sorted(set(prior) ^ set(names)):
            raise ValueError(
                f"{option} must name exactly the models, {listed(names)}. "
                f"Missing or unknown: {listed(odd)}."
            )
        prior = [prior[name] for name in names]
    weights = np.ones(len(names)) if prior is None else np.asarray(prior, dtype=float)
    if weights.shape != (len(names),):
        raise ValueError(f"{option} needs one weight for each of the {len(names)} models.")
    return weights


def prior_weights(prior: Any, names: list[str]) -> np.ndarray:
    weights = for_each_model(prior, names, "prior")
    if not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        raise ValueError(f"prior weights must be finite, not negative, and not all zero: {weights}")
    return weights / weights.sum()


def softmax_error(probability: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The delta method, with d p_i / d log Z_j = p_i (1[i = j] - p_j)."""
    terms = np.where(probability > 0, probability * error, 0) ** 2
    # Summing the others, not subtracting from the total, keeps a dominant model's tiny error.
    others = np.append(0, np.cumsum(terms)[:-1]) + np.append(np.cumsum(terms[::-1])[-2::-1], 0)
    return probability * np.sqrt(((1 - probability) * error) ** 2 + others)


def _having(ranked: Mapping[str, Evidence], flag: str) -> list[str]:
    return [name for name, result in ranked.items() if result.diagnostics.get(flag, False)]


def find_faults(ranked: Mapping[str, Evidence]) -> list[str]:
    faults = []
    if doubtful := [name for name, result in ranked.items() if not result.reliable]:
        causes = "".join(f" {doubtful[0]!r}: {text}" for text in ranked[doubtful[0]].messages[:1])
        faults.append(
            f"The evidence of {listed(doubtful)} is not reliable, and every probability depends "
            f"on it.{causes}"
        )
    kinds = {
        (int(result.data_fingerprint), float(result.diagnostics.get("data_constant", 0))): name
        for name, result in reversed([*ranked.items()])
    }
    pairs = itertools.combinations(sorted(kinds.values()), 2)
    if pair := next((x for x in pairs if differ(ranked[x[0]], ranked[x[1]], np)), None):
        faults.append(f"{listed(pair)} {DIFFERENT_DATA_ADVICE}")
    if 0 < len(improper := _having(ranked, "improper_prior")) < len(ranked):
        faults.append(f"There is an improper prior in {listed(improper)} only. {IMPROPER_ADVICE}")
    return faults


def _close_ranks(
    names: list[str], score: np.ndarray, error: np.ndarray, probability: np.ndarray
) -> list[str]:
    error = np.nan_to_num(error)  # an unknown error has its own note, and hides no known one
    for i in range(max(1, int(np.sum(probability >= _CONTENDER_PROBABILITY)))):
        gaps, errors = score[i] - score[i + 1 :], np.hypot(error[i], error[i + 1 :])
        for j in np.flatnonzero(gaps < DECISIVE_ERRORS * errors)[:1]:
            return [
                f"Monte Carlo error could change the ranking: {names[i]!r} leads "
                f"{names[i + 1 + j]!r} by {with_error(gaps[j], errors[j])} in log probability. "
                "To order them, take more draws or set target_error in jc.evidence."
            ]
    return []


def find_notes(ranked: Mapping[str, Evidence]) -> list[str]:
    notes = []
    if unknown := [name for name, result in ranked.items() if np.isnan(result.std_error)]:
        notes.append(
            f"The error of {listed(unknown)} is unknown, so the ranking is unchecked. "
            "jc.evidence gives an error bar."
        )
    if len(_having(ranked, "improper_prior")) == len(ranked):
        notes.append(f"Every model has an improper prior. {IMPROPER_ADVICE}")
    if scaled := _having(ranked, "scaled_likelihood"):
        notes.append(f"The likelihood of {listed(scaled)} is scaled.")
    return notes

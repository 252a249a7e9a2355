"""Fitting a fold to one posterior's draws, and testing that its symmetries hold there."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcopula._model.target import SumOfTargets, Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.random import uniforms
from jaxcopula._structure.symmetry.fold import Fold, Labeller
from jaxcopula._structure.symmetry.moves import Mirror, Relabelling, Space

_FITTING_ROWS, _FITTING_ELEMENTS = 1024, 2**22
_NUM_ROUNDS = 12
_NUM_TESTED, _MOST_FAILED = 384, 2  # enough to show that a copy lacks a hundredth of its mass
_DEEPEST_TESTED = 30.0  # nats below the draws, besides five for each parameter

BROKEN_SYMMETRY = Check(
    "broken_symmetry",
    "The plan counts the copies of a symmetry that this density does not have everywhere, so the "
    "estimate is wrong. Call jc.evidence on this posterior without the plan.",
)


class Labels(NamedTuple):
    """A relabelling, and the entries by which its components are told apart."""

    relabelling: Relabelling
    columns: np.ndarray  # (label, feature)
    unsigned: np.ndarray  # (feature,): whether a mirror flips its sign, which is then ignored


class Symmetries(NamedTuple):
    """The symmetries of a model. They say nothing of where one data set puts its modes."""

    labels: tuple[Labels, ...]
    mirrors: tuple[Mirror, ...]
    num_copies: int
    description: str

    def fit(self, key: Array, space: Space, chains: Any) -> "Folding":
        rows = fitting_draws(chains).reshape(-1, chains.shape[-1])
        labellers, directions = [], []
        for number, labels in enumerate(self.labels):
            entries = space.entries(rows)[0]
            gumbels = _gumbels(key, number, entries, labels)
            labellers.append(_fit_labeller(labels, entries, gumbels))
            rows = _relabelled(space, rows, labels, _orders(labellers[-1], entries, gumbels))
        for index, mirror in enumerate(self.mirrors):
            later = np.any([other.moved for other in self.mirrors[index + 1 :]], axis=0)
            own = mirror.moved & ~later
            directions.append(_fit_direction(rows, mirror, own & own[mirror.sources]))
            rows = _flipped(rows, mirror, rows @ directions[-1] > 0)
        xp = loops.arrays_for((key, rows))
        stacked = xp.asarray(directions, rows.dtype).reshape(-1, rows.shape[1])
        return Folding(key, self, space, Fold(space.coordinates, tuple(labellers), stacked))

    def findings(self) -> Findings:
        text = (
            f"The density is symmetric in {self.description}, so a mode has up to "
            f"{self.num_copies:,} copies. The estimate includes them all: do not add log "
            f"{self.num_copies:,} = {math.log(self.num_copies):.2f} to it."
        )
        check = Check.literal("symmetric", text, Severity.NOTE)
        return check.fires(np.True_, log_num_copies=math.log(self.num_copies))


class Folding(NamedTuple):
    """Symmetries with the fold that suits one posterior."""

    key: Array
    symmetries: Symmetries
    space: Space
    fold: Fold

    def applied_to(self, target: Target) -> Target:
        return SumOfTargets(target, self.fold)

    @np.errstate(all="ignore")
    def gather(self, points: Any) -> Any:
        """Send each (..., dimension) point to the image that the fold chooses."""
        xp, symmetries = loops.arrays_for((self.fold, points)), self.symmetries
        rows = xp.asarray(points).reshape(-1, points.shape[-1])
        for number, pair in enumerate(zip(symmetries.labels, self.fold.labellers, strict=True)):
            entries = self.space.entries(rows)[0]
            orders = _orders(pair[1], entries, _gumbels(self.key, 100 + number, entries, pair[0]))
            rows = _relabelled(self.space, rows, pair[0], orders)
        lots = uniforms(self.key, 200, (len(symmetries.mirrors) + 1, len(rows)), rows.dtype)
        for index, mirror in enumerate(symmetries.mirrors):
            odds = rows @ self.fold.directions[index]
            rows = _flipped(rows, mirror, xp.log(lots[index] / (1 - lots[index])) < odds)
        return rows.reshape(points.shape)

    @np.errstate(all="ignore")
    def test(self, target: Target, chains: Any, peaks: Any) -> tuple[Findings, Any, int]:
        """Compare the density with its random images: at draws, around them, and at `peaks`.

        Also return the mean difference at the draws, which is the bias if rounding hides a fault,
        and the number of evaluations.
        """
        xp, symmetries = loops.arrays_for((self.fold, chains)), self.symmetries
        draws = xp.asarray(chains).reshape(-1, chains.shape[-1])
        draws = draws[np.arange(_NUM_TESTED) * len(draws) // _NUM_TESTED]
        reaches = np.resize([0, 0.4, 0, 0.8, 0, 1.6], _NUM_TESTED).astype(draws.dtype)[:, None]
        rows = images = xp.concatenate(
            [draws + reaches * (xp.roll(draws, 7, 0) - draws[::-1]), *[peaks] * 4]
        )
        for number, labels in enumerate(symmetries.labels):
            lots = uniforms(self.key, 300 + number, (len(rows), len(labels.columns)), rows.dtype)
            images = _relabelled(self.space, images, labels, xp.argsort(lots, axis=1))
        lots = uniforms(self.key, 400, (len(symmetries.mirrors) + 1, len(rows)), rows.dtype)
        for index, mirror in enumerate(symmetries.mirrors):
            images = _flipped(images, mirror, lots[index] < 0.5)
        both = xp.concatenate([rows, images])
        values = evaluate_rows(target, both, False)[0]
        values = xp.where(values < np.inf, values, -np.inf)
        # Labels are exchanged on the user's scale, where the Jacobian plays no part.
        plain = values - self.space.entries(both)[1]
        gaps = xp.diff(plain.reshape(2, -1), axis=0)[0]
        at_draws = np.flatnonzero(reaches == 0)
        depths = xp.max(values[at_draws]) - xp.max(values.reshape(2, -1), axis=0)
        rounding = (
            16 * np.finfo(rows.dtype).eps * (xp.max(xp.abs(values[at_draws])) + rows.shape[1])
        )
        # Away from the draws a transform may saturate, so only plain and repeated failures count.
        is_draw = np.isin(np.arange(len(rows)), at_draws)
        failed = ~(xp.abs(gaps) < rounding + xp.where(is_draw, 0.02, 0.5 + 0.02 * xp.abs(depths)))
        num_failed = xp.sum(failed & (depths < _DEEPEST_TESTED + 5 * rows.shape[1]))
        bias = xp.nan_to_num(xp.mean(gaps[at_draws]), neginf=0)
        return BROKEN_SYMMETRY.fires(num_failed > _MOST_FAILED), bias, len(both)


def fitting_draws(chains: Any) -> Any:
    count = int(np.clip(_FITTING_ELEMENTS // chains.shape[-1], 256, _FITTING_ROWS))
    thinning = max(1, chains.shape[0] * chains.shape[1] // count)
    return loops.arrays_for(chains).asarray(chains)[:, ::thinning]


def _gumbels(key: Array, number: int, entries: Any, labels: Labels) -> Any:
    xp, count = loops.arrays_for((key, entries)), len(labels.columns)
    return -xp.log(-xp.log(uniforms(key, number, (len(entries), count, count), entries.dtype)))


@np.errstate(all="ignore")
def _fit_labeller(labels: Labels, entries: Any, gumbels: Any) -> Labeller:
    """Use stochastic EM from one draw's labels. The narrowest slot picks first."""
    xp, values = loops.arrays_for((entries, gumbels)), entries[:, labels.columns]
    # Far from zero a logarithm is nearly linear, and it would fail at a negative proposal.
    lowest = xp.min(values, axis=(0, 1))
    logged = (lowest > 0) & (lowest < 0.2 * xp.median(values, axis=(0, 1))) & ~labels.unsigned
    order = xp.arange(len(labels.columns))
    blank = Labeller(order, xp.asarray(labels.columns), labels.unsigned, logged, None, None)
    features = blank.features(entries)
    # How far a feature moves once the labels are sorted by it, which no switching inflates.
    noise = xp.mean(xp.std(xp.sort(features, axis=1), axis=0), axis=0) + 1e-12

    def improved(labeller: Labeller) -> Labeller:
        picks = labeller.choose(features, gumbels)
        chosen = xp.take_along_axis(features, picks[..., None], axis=1)
        scales = xp.std(chosen, axis=0) + 0.01 * noise
        turns = xp.argsort(xp.sum(xp.log(scales), axis=1))
        means = xp.mean(chosen, axis=0)
        return labeller._replace(
            order=labeller.order[turns], means=means[turns], scales=scales[turns]
        )

    first = blank._replace(means=features[0], scales=noise + 0 * features[0])
    fitted = loops.repeat(_NUM_ROUNDS, improved, first)
    return fitted._replace(columns=fitted.columns[fitted.order])


@np.errstate(all="ignore")
def _fit_direction(rows: Any, mirror: Mirror, own: np.ndarray) -> Any:
    """Use EM for two normals that are each other's image, in the coordinates that are `own`."""
    xp, odd = loops.arrays_for(rows), (rows - mirror(rows)) / 2 * own.astype(rows.dtype)
    squares = xp.mean(odd**2, axis=0) + 1e-30

    def improved(slopes: Any) -> Any:
        means = xp.mean(xp.tanh(odd @ slopes)[:, None] * odd, axis=0)
        return means / xp.maximum(squares - means**2, 1e-6 * squares)

    first = odd[0] / (xp.var(xp.abs(odd), axis=0) + 1e-6 * squares)
    return 2 * loops.repeat(_NUM_ROUNDS, improved, first)


def _orders(labeller: Labeller, entries: Any, gumbels: Any) -> Any:
    """Return, by (row, label), the label of the component that is to take that place."""
    picks = labeller.choose(labeller.features(entries), gumbels)
    return labeller.order[picks][:, labeller.order.argsort()]


def _relabelled(space: Space, rows: Any, labels: Labels, orders: Any) -> Any:
    xp, entries = loops.arrays_for((rows, orders)), space.entries(rows)[0]
    sources = labels.relabelling.sources(orders, entries.shape[1])
    moved = space.flat(xp.take_along_axis(entries, sources, axis=1), rows)
    return xp.where(xp.all(xp.isfinite(moved), axis=1, keepdims=True), moved, rows)


def _flipped(rows: Any, mirror: Mirror, kept: Any) -> Any:
    return loops.arrays_for((rows, kept)).where(kept[:, None], rows, mirror(rows))

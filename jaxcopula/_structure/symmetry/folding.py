"""Fitting a fold to one posterior's draws, and testing that its symmetries hold there."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._model.coordinates import Coordinates
from jaxcopula._model.target import SumOfTargets, Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.random import uniforms
from jaxcopula._runtime.staging import Constant, lightly_compiled
from jaxcopula._structure.symmetry.fold import Fold, Labeller
from jaxcopula._structure.symmetry.moves import Mirror, Relabelling, Space

_FITTING_ROWS, _FITTING_ELEMENTS = 1024, 2**22
_NUM_ROUNDS = 12
# Of the points tested, from their draws: enough to show that a copy lacks a hundredth of its mass.
_REACHES, _MOST_FAILED = np.resize([0, 0.4, 0, 0.8, 0, 1.6], 384), 2
_DEEPEST_TESTED = 30.0  # nats below the draws, besides five for each parameter

BROKEN_SYMMETRY = Check(
    "broken_symmetry",
    "The estimate counts the copies of a symmetry that this density does not have everywhere, so "
    "it is wrong. Call jc.evidence on this posterior alone, with no plan.",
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

    def fit(self, key: Array, coordinates: Coordinates, chains: Array) -> "Folding":
        symmetries = Constant(self)
        return Folding(key, symmetries, _fit_fold(key, symmetries, coordinates, chains))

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
    symmetries: Constant[Symmetries]
    fold: Fold

    def applied_to(self, target: Target) -> Target:
        return SumOfTargets(target, self.fold)

    def gather(self, points: Array) -> Array:
        """Send each (..., dimension) point to the image that the fold chooses."""
        return _gathered(self, points)

    def test(self, target: Target, chains: Array, peaks: Array) -> tuple[Findings, Array, int]:
        """Compare the density with its random images: at draws, around them, and at `peaks`.

        Also return the mean difference at the draws, which is the bias if rounding hides a fault,
        and the number of evaluations.
        """
        both, log_jacobians = _with_images(self, chains, peaks)
        values = evaluate_rows(target, both, False)[0]
        return *_compared(values, log_jacobians, both.shape[1]), len(both)


@lightly_compiled
def _fit_fold(
    key: Array, symmetries: Constant[Symmetries], coordinates: Coordinates, chains: Array
) -> Fold:
    rows = fitting_draws(chains).reshape(-1, chains.shape[-1])
    space, mirrors = Space(coordinates, rows[0]), symmetries.value.mirrors
    labellers, directions = [], []
    for number, labels in enumerate(symmetries.value.labels):
        entries = space.entries(rows)[0]
        gumbels = _gumbels(key, number, entries, labels)
        labellers.append(_fit_labeller(labels, entries, gumbels))
        rows = _relabelled(space, rows, labels, _orders(labellers[-1], entries, gumbels))
    for index, mirror in enumerate(mirrors):
        own = mirror.moved & ~np.any([other.moved for other in mirrors[index + 1 :]], axis=0)
        directions.append(_fit_direction(rows, mirror, own & own[mirror.sources]))
        rows = _flipped(rows, mirror, rows @ directions[-1] > 0)
    stacked = jnp.asarray(directions, rows.dtype).reshape(-1, rows.shape[1])
    return Fold(coordinates, tuple(labellers), stacked)


@lightly_compiled
def _gathered(folding: Folding, points: Array) -> Array:
    key, symmetries, fold = folding.key, folding.symmetries.value, folding.fold
    rows = points.reshape(-1, points.shape[-1])
    space = Space(fold.coordinates, rows[0])
    for number, (labels, labeller) in enumerate(
        zip(symmetries.labels, fold.labellers, strict=True)
    ):
        entries = space.entries(rows)[0]
        orders = _orders(labeller, entries, _gumbels(key, 100 + number, entries, labels))
        rows = _relabelled(space, rows, labels, orders)
    lots = uniforms(key, 200, (len(symmetries.mirrors), len(rows)), rows.dtype)
    for mirror, direction, lot in zip(symmetries.mirrors, fold.directions, lots, strict=True):
        rows = _flipped(rows, mirror, jnp.log(lot / (1 - lot)) < rows @ direction)
    return rows.reshape(points.shape)


@lightly_compiled
def _with_images(folding: Folding, chains: Array, peaks: Array) -> tuple[Array, Array]:
    key, symmetries = folding.key, folding.symmetries.value
    draws = chains.reshape(-1, chains.shape[-1])
    space = Space(folding.fold.coordinates, draws[0])
    draws = draws[np.arange(len(_REACHES)) * len(draws) // len(_REACHES)]
    offsets = _REACHES.astype(draws.dtype)[:, None] * (jnp.roll(draws, 7, 0) - draws[::-1])
    rows = images = jnp.concatenate([draws + offsets, *[peaks] * 4])
    for number, labels in enumerate(symmetries.labels):
        lots = uniforms(key, 300 + number, (len(rows), len(labels.columns)), rows.dtype)
        images = _relabelled(space, images, labels, jnp.argsort(lots, axis=1))
    lots = uniforms(key, 400, (len(symmetries.mirrors), len(rows)), rows.dtype)
    for mirror, lot in zip(symmetries.mirrors, lots, strict=True):
        images = _flipped(images, mirror, lot < 0.5)
    both = jnp.concatenate([rows, images])
    return both, space.entries(both)[1]


@lightly_compiled
def _compared(values: Array, log_jacobians: Array, dimension: int) -> tuple[Findings, Array]:
    values = jnp.where(values < np.inf, values, -np.inf)
    # Labels are exchanged on the user's scale, where the Jacobian plays no part.
    gaps = jnp.diff((values - log_jacobians).reshape(2, -1), axis=0)[0]
    at_draws = np.flatnonzero(_REACHES == 0)
    depths = jnp.max(values[at_draws]) - jnp.max(values.reshape(2, -1), axis=0)
    rounding = 16 * np.finfo(values.dtype).eps * (jnp.max(jnp.abs(values[at_draws])) + dimension)
    # Away from the draws a transform may saturate, so only plain and repeated failures count.
    is_draw = np.isin(np.arange(len(gaps)), at_draws)
    failed = ~(jnp.abs(gaps) < rounding + jnp.where(is_draw, 0.02, 0.5 + 0.02 * jnp.abs(depths)))
    num_failed = jnp.sum(failed & (depths < _DEEPEST_TESTED + 5 * dimension))
    bias = jnp.nan_to_num(jnp.mean(gaps[at_draws]), neginf=0)
    return BROKEN_SYMMETRY.fires(num_failed > _MOST_FAILED), bias


def fitting_draws(chains: Any) -> Any:
    count = int(np.clip(_FITTING_ELEMENTS // chains.shape[-1], 256, _FITTING_ROWS))
    return chains[:, :: max(1, chains.shape[0] * chains.shape[1] // count)]


def _gumbels(key: Array, number: int, entries: Array, labels: Labels) -> Array:
    count = len(labels.columns)
    return -jnp.log(-jnp.log(uniforms(key, number, (len(entries), count, count), entries.dtype)))


def _fit_labeller(labels: Labels, entries: Array, gumbels: Array) -> Labeller:
    """Use stochastic EM from one draw's labels. The narrowest slot picks first."""
    values = entries[:, labels.columns]
    # Far from zero a logarithm is nearly linear, and it would fail at a negative proposal.
    lowest = jnp.min(values, axis=(0, 1))
    logged = (lowest > 0) & (lowest < 0.2 * jnp.median(values, axis=(0, 1))) & ~labels.unsigned
    order = jnp.arange(len(labels.columns))
    blank = Labeller(order, jnp.asarray(labels.columns), labels.unsigned, logged, None, None)
    features = blank.features(entries)
    # How far a feature moves once the labels are sorted by it, which no switching inflates.
    noise = jnp.mean(jnp.std(jnp.sort(features, axis=1), axis=0), axis=0) + 1e-12

    def improved(labeller: Labeller) -> Labeller:
        picks = labeller.choose(features, gumbels)
        chosen = jnp.take_along_axis(features, picks[..., None], axis=1)
        scales = jnp.std(chosen, axis=0) + 0.01 * noise
        turns = jnp.argsort(jnp.sum(jnp.log(scales), axis=1))
        means = jnp.mean(chosen, axis=0)
        return labeller._replace(
            order=labeller.order[turns], means=means[turns], scales=scales[turns]
        )

    first = blank._replace(means=features[0], scales=noise + 0 * features[0])
    fitted = loops.repeat(_NUM_ROUNDS, improved, first)
    return fitted._replace(columns=fitted.columns[fitted.order])


def _fit_direction(rows: Array, mirror: Mirror, own: np.ndarray) -> Array:
    """Use EM for two normals that are each other's image, in the coordinates that are `own`."""
    odd = (rows - mirror(rows)) / 2 * own.astype(rows.dtype)
    squares = jnp.mean(odd**2, axis=0) + 1e-30

    def improved(slopes: Array) -> Array:
        means = jnp.mean(jnp.tanh(odd @ slopes)[:, None] * odd, axis=0)
        return means / jnp.maximum(squares - means**2, 1e-6 * squares)

    first = odd[0] / (jnp.var(jnp.abs(odd), axis=0) + 1e-6 * squares)
    return 2 * loops.repeat(_NUM_ROUNDS, improved, first)


def _orders(labeller: Labeller, entries: Array, gumbels: Array) -> Array:
    """Return, by (row, label), the label of the component that is to take that place."""
    picks = labeller.choose(labeller.features(entries), gumbels)
    return labeller.order[picks][:, labeller.order.argsort()]


def _relabelled(space: Space, rows: Array, labels: Labels, orders: Array) -> Array:
    entries = space.entries(rows)[0]
    sources = labels.relabelling.sources(orders, entries.shape[1])
    moved = space.flat(jnp.take_along_axis(entries, sources, axis=1), rows)
    return jnp.where(jnp.all(jnp.isfinite(moved), axis=1, keepdims=True), moved, rows)


def _flipped(rows: Array, mirror: Mirror, kept: Array) -> Array:
    return jnp.where(kept[:, None], rows, mirror(rows))

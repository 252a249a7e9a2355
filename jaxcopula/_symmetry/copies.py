"""From draws to a fold that suits them, and the draws of the folded density."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxcopula._structure.description import list_sites
from jaxcopula._symmetry import candidates
from jaxcopula._symmetry.fold import Fold, Labeller
from jaxcopula._symmetry.moves import Mirror, Relabelling, Space
from jaxcopula._symmetry.relevance import labels_matter, signs_matter
from jaxcopula._symmetry.testing import Tester

_FITTING_ROWS, _FITTING_ELEMENTS = 1024, 2**22
_NUM_ROUNDS = 12
_MAX_FEATURES = 32


class Copies(NamedTuple):
    space: Space
    relabellings: list[Relabelling]
    labellers: list[Labeller]
    mirrors: list[Mirror]
    directions: list[np.ndarray]

    @property
    def number(self) -> int:
        orders = (math.factorial(found.num_labels) for found in self.relabellings)
        return math.prod(orders) * 2 ** len(self.mirrors)

    def fold(self, dtype: np.dtype) -> Fold:
        def cast(leaf: np.ndarray) -> np.ndarray:
            return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

        directions = np.reshape(self.directions, (-1, len(self.space.coordinates.names)))
        stages = jax.tree.map(cast, (tuple(self.labellers), directions))
        return Fold(self.space.coordinates, *jax.device_put(stages))

    def gather(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Send each (..., dimension) point to the image that the stages choose."""
        rows = points.reshape(-1, points.shape[-1])
        if self.labellers:
            entries, _ = self.space.entries(rows)
            for relabelling, labeller in zip(self.relabellings, self.labellers, strict=True):
                entries = _relabelled(entries, relabelling, labeller, rng)
            moved = self.space.flat(entries, rows)
            rows = np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, rows)
        for mirror, direction in zip(self.mirrors, self.directions, strict=True):
            rows = _flipped(rows, mirror, direction, rng)
        return rows.reshape(points.shape)

    def describe(self) -> str:
        parts = [
            f"the {found.num_labels} labels of "
            + list_sites(np.unique(np.concatenate(found.axes, axis=None)), self.space.names)
            for found in self.relabellings
        ]
        if self.mirrors:
            moved = np.flatnonzero(np.any([mirror.moved for mirror in self.mirrors], axis=0))
            count = len(self.mirrors)
            sites = list_sites(moved, self.space.coordinates.names)
            parts.append(f"{count} sign{'s' * (count > 1)} in {sites}")
        return " and ".join(parts)


@np.errstate(all="ignore")
def find_copies(space: Space, chains: np.ndarray, allowance: int) -> Copies | None:
    """The symmetries that matter for these draws, as far as `allowance` evaluations show them."""
    count = np.clip(_FITTING_ELEMENTS // chains.shape[-1], 256, _FITTING_ROWS)
    chains = chains[:, :: max(1, chains.shape[0] * chains.shape[1] // count)]
    rows = chains.reshape(-1, chains.shape[-1])
    entries = functools.cache(lambda: space.entries(rows)[0])

    def matters(relabelling: Relabelling) -> bool:
        features = entries()[:, _feature_columns(relabelling)]
        return labels_matter(features.reshape(*chains.shape[:2], *features.shape[1:]))

    tester, names = Tester(space, rows, allowance), space.coordinates.names
    relabellings = tester.relabellings(matters)
    tried = candidates.flips(names)
    if all(found.num_labels > 2 for found in relabellings):
        tried = itertools.chain(tried, candidates.swaps_with_flips(names))
    # A relabelling may carry any component into any slot, so then every slot needs its flip.
    signed = signs_matter(chains) | bool(relabellings)
    mirrors = tester.mirrors(mirror for mirror in tried if signed[mirror.moved].any())[::-1]
    if not relabellings and not mirrors:
        return None
    return _fit_stages(space, rows, relabellings, mirrors)


def _fit_stages(
    space: Space, rows: np.ndarray, relabellings: list[Relabelling], mirrors: list[Mirror]
) -> Copies:
    rng = np.random.default_rng(0)  # any stages are valid, so the fit needs no key
    copies = Copies(space, [], [], [], [])
    for index, relabelling in enumerate(relabellings):
        blank = _blank_labeller(space, rows, relabelling, relabellings[index + 1 :], mirrors)
        if blank.columns.size:
            labeller, order = _fit_labeller(blank, space.entries(copies.gather(rows, rng))[0], rng)
            copies.relabellings.append(Relabelling(tuple(x[order] for x in relabelling.axes)))
            copies.labellers.append(labeller)
    rows = copies.gather(rows, rng)
    for index, mirror in enumerate(mirrors):
        own = ~np.any([later.moved for later in mirrors[index + 1 :]], axis=0) & mirror.moved
        direction = _fit_direction(rows, mirror, own & own[mirror.sources])
        rows = _flipped(rows, mirror, direction, rng)
        copies.mirrors.append(mirror)
        copies.directions.append(direction)
    return copies


def _feature_columns(relabelling: Relabelling) -> np.ndarray:
    """Entries that belong to one label alone. Of a transition matrix, that is the diagonal."""
    owners = np.concatenate(relabelling.axes, axis=1)
    labels = np.broadcast_to(np.arange(len(owners))[:, None], owners.shape)
    lowest, highest = np.full(owners.max() + 1, len(owners)), np.zeros(owners.max() + 1, int)
    np.minimum.at(lowest, owners, labels)
    np.maximum.at(highest, owners, labels)
    columns = np.stack([own[(lowest == highest)[own]] for own in owners])
    return columns[:, :: -(-columns.shape[1] // _MAX_FEATURES)]


def _blank_labeller(
    space: Space,
    rows: np.ndarray,
    relabelling: Relabelling,
    later: Sequence[Relabelling],
    mirrors: Sequence[Mirror],
) -> Labeller:
    """With the features that no later stage changes, or changes only in sign."""
    columns = _feature_columns(relabelling)
    values = space.entries(rows)[0][:, columns]
    moved_later = [axis.ravel() for other in later for axis in other.axes]
    kept = ~np.isin(columns, np.concatenate([[-1], *moved_later])).any(axis=0)
    unsigned = np.zeros_like(kept)
    for mirror in mirrors:
        images = space.entries(mirror(rows[:4]))[0][:, columns]
        kept &= np.isclose(np.abs(images), np.abs(values[:4])).all(axis=(0, 1))
        unsigned |= ~np.isclose(images, values[:4]).all(axis=(0, 1))
    kept &= np.ptp(values, axis=(0, 1)) > 0
    logged = (values > 0).all(axis=(0, 1)) & ~unsigned
    # Far from zero a logarithm is nearly linear, and it would fail at a negative proposal.
    logged &= np.min(values, axis=(0, 1)) < 0.2 * np.median(values, axis=(0, 1))
    return Labeller(columns[:, kept], unsigned[kept], logged[kept], None, None)


def _fit_labeller(
    blank: Labeller, entries: np.ndarray, rng: np.random.Generator
) -> tuple[Labeller, np.ndarray]:
    """Stochastic EM from one draw's labels. Also the order of the slots: the narrowest first."""
    features = blank.features(entries.astype(float))
    # How far a feature moves once the labels are sorted by it, which no switching inflates.
    noise = np.mean(np.std(np.sort(features, axis=1), axis=0), axis=0) + 1e-12
    labeller = blank._replace(means=features[0], scales=np.broadcast_to(noise, features[0].shape))
    order = np.arange(len(blank.columns))
    for _ in range(_NUM_ROUNDS):
        chosen = np.take_along_axis(features, labeller.choose(features, rng)[..., None], axis=1)
        scales = np.std(chosen, axis=0) + 0.01 * noise
        turns = np.argsort(np.sum(np.log(scales), axis=1))
        order = order[turns]
        labeller = labeller._replace(means=np.mean(chosen, axis=0)[turns], scales=scales[turns])
    return labeller._replace(columns=blank.columns[order]), order


def _fit_direction(rows: np.ndarray, mirror: Mirror, own: np.ndarray) -> np.ndarray:
    """EM for two normals that are each other's image, in the coordinates that are `own`."""
    odd = ((rows - mirror(rows)) / 2)[:, own].astype(float)
    squares = np.mean(odd**2, axis=0) + 1e-300
    slopes = odd[0] / (np.var(np.abs(odd), axis=0) + 1e-6 * squares)
    for _ in range(_NUM_ROUNDS):
        means = np.mean(np.tanh(odd @ slopes)[:, None] * odd, axis=0)
        slopes = means / np.maximum(squares - means**2, 1e-6 * squares)
    direction = np.zeros(rows.shape[1])
    direction[own] = 2 * slopes
    return direction


def _relabelled(
    entries: np.ndarray, relabelling: Relabelling, labeller: Labeller, rng: np.random.Generator
) -> np.ndarray:
    orders = labeller.choose(labeller.features(entries), rng)
    return np.take_along_axis(entries, relabelling.sources(orders, entries.shape[1]), axis=1)


def _flipped(
    rows: np.ndarray, mirror: Mirror, direction: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    kept = rng.random(len(rows)) < special.expit(rows @ direction)
    return np.where(kept[:, None], rows, mirror(rows))

"""Finding the symmetries that matter for some draws. It runs on the host."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxcopula._structure.description import list_sites
from jaxcopula._structure.modes.search import Search
from jaxcopula._structure.probe import Probe
from jaxcopula._structure.symmetry import candidates
from jaxcopula._structure.symmetry.flips import flips_between_peaks, independent
from jaxcopula._structure.symmetry.folding import Labels, Symmetries, fitting_draws
from jaxcopula._structure.symmetry.moves import Mirror, Relabelling, Space
from jaxcopula._structure.symmetry.relevance import labels_matter, signs_matter
from jaxcopula._structure.symmetry.testing import Tester

_MAX_FEATURES = 32


@np.errstate(all="ignore")
def find_symmetries(
    probe: Probe, space: Space, chains: np.ndarray, allowance: int, found: Search | None = None
) -> Symmetries | None:
    """Look as far as `allowance` evaluations reach, and among the peaks that were `found`."""
    chains = fitting_draws(chains)
    rows = chains.reshape(-1, chains.shape[-1])
    entries = functools.cache(lambda: space.entries(rows)[0])

    def matters(relabelling: Relabelling) -> bool:
        features = entries()[:, _feature_columns(relabelling)]
        return labels_matter(features.reshape(*chains.shape[:2], *features.shape[1:]))

    tester, names = Tester(probe, space, rows, allowance), space.coordinates.names
    relabellings = tester.relabellings(matters)
    tried = candidates.flips(names)
    if all(each.num_labels > 2 for each in relabellings):
        tried = itertools.chain(tried, candidates.swaps_with_flips(names))
    # A relabelling may carry any component into any slot, so then every slot needs its flip.
    signed = signs_matter(chains) | bool(relabellings)
    mirrors = tester.mirrors(mirror for mirror in tried if signed[mirror.moved].any())
    if found is not None and (joint := flips_between_peaks(probe, found)):
        sizes = np.median(np.abs(rows), axis=0) / found.scales
        mirrors = _completed(Tester(probe, space, rows, allowance), mirrors, joint, sizes)
    mirrors = mirrors[::-1]
    labels = [
        _labels(space, rows, each, relabellings[index + 1 :], mirrors)
        for index, each in enumerate(relabellings)
    ]
    labels = [each for each in labels if each.columns.size]
    if not labels and not mirrors:
        return None
    number = math.prod(math.factorial(len(each.columns)) for each in labels) * 2 ** len(mirrors)
    return Symmetries(tuple(labels), tuple(mirrors), number, _described(space, labels, mirrors))


def _completed(
    tester: Tester, mirrors: list[Mirror], joint: list[Mirror], sizes: np.ndarray
) -> list[Mirror]:
    """Return the mirrors as they are, unless the joint flips that hold give further copies."""
    flips = [mirror for mirror in mirrors if not mirror.swaps]
    basis = independent([*flips, *tester.screened(joint)], sizes)
    if len(basis) <= len(flips):
        return mirrors
    more = tester.mirrors([*basis, *(mirror for mirror in mirrors if mirror.swaps)])
    return max(mirrors, more, key=len)


def _feature_columns(relabelling: Relabelling) -> np.ndarray:
    """Return the entries that belong to one label alone, such as a transition matrix's diagonal."""
    owners = np.concatenate(relabelling.axes, axis=1)
    labels = np.broadcast_to(np.arange(len(owners))[:, None], owners.shape)
    lowest, highest = np.full(owners.max() + 1, len(owners)), np.zeros(owners.max() + 1, int)
    np.minimum.at(lowest, owners, labels)
    np.maximum.at(highest, owners, labels)
    columns = np.stack([own[(lowest == highest)[own]] for own in owners])
    return columns[:, :: -(-columns.shape[1] // _MAX_FEATURES)]


def _labels(
    space: Space,
    rows: np.ndarray,
    relabelling: Relabelling,
    later: Sequence[Relabelling],
    mirrors: Sequence[Mirror],
) -> Labels:
    """Keep the features that no later stage changes, or changes only in sign."""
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
    return Labels(relabelling, columns[:, kept], unsigned[kept])


def _described(space: Space, labels: Sequence[Labels], mirrors: Sequence[Mirror]) -> str:
    parts = [
        f"the {len(found.columns)} labels of "
        + list_sites(np.unique(np.concatenate(found.relabelling.axes, axis=None)), space.names)
        for found in labels
    ]
    if mirrors:
        moved = np.flatnonzero(np.any([mirror.moved for mirror in mirrors], axis=0))
        sites = list_sites(moved, space.coordinates.names)
        parts.append(f"{len(mirrors)} sign{'s' * (len(mirrors) > 1)} in {sites}")
    return " and ".join(parts)

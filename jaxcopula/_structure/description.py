"""A pattern in words, by site name."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxcopula._structure.pattern import Pattern

_MOST_SITES_NAMED = 6


def site_of(name: str) -> str:
    """`beta` for `beta[2]`."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def describe_pattern(pattern: Pattern, names: Sequence[str]) -> str:
    sizes = np.bincount(pattern.clusters)
    if len(sizes) >= sizes.max():
        size = f"{'up to ' * int(sizes.min() < sizes.max())}{sizes.max():,}"
        shape = f"fall into {len(sizes):,} independent clusters of {size}"
    else:
        neighbours = pattern.graph.nnz / len(pattern.latent)
        shape = (
            f"have a sparse Hessian, with about {neighbours:.0f} neighbours each and a bandwidth "
            f"of {pattern.bandwidth:,}"
        )
    latent = f"{len(pattern.latent):,} latent variables ({list_sites(pattern.latent, names)})"
    if not len(pattern.shared):
        return f"The {latent} {shape}."
    shared = f"{len(pattern.shared)} shared parameter{'s' * (len(pattern.shared) > 1)}"
    return f"Given {shared} ({list_sites(pattern.shared, names)}), the {latent} {shape}."


def list_sites(indices: np.ndarray, names: Sequence[str]) -> str:
    """Whole sites by name, and parts of sites by their entries or their number."""
    totals = Counter(map(site_of, names))
    chosen: dict[str, list[str]] = {}
    for index in indices:
        chosen.setdefault(site_of(names[index]), []).append(names[index])
    parts = []
    for site, entries in chosen.items():
        if len(entries) == totals[site]:
            parts.append(repr(site))
        else:
            parts += map(repr, entries) if len(entries) < 4 else [f"{len(entries):,} of {site!r}"]
    return ", ".join(parts[:_MOST_SITES_NAMED] + ["..."] * (len(parts) > _MOST_SITES_NAMED))

"""Whether a symmetry needs folding: the chains favour some of its copies, or the copies lie apart.

Many posteriors are symmetric about their one mode, and those are best left as they are.
"""

import numpy as np

# These are well above the noise of a slow chain in thousands of parameters. A needless fold costs
# precision, and the search for modes makes up for one that was needed.
_LEAST_ASYMMETRY = 0.15  # of the variance, explained by the label within a chain
_LEAST_MAJORITY = 0.9  # of a chain's draws, with one sign
_MOST_VARIANCE_OF_A_MEAN = 0.7  # over labels, as a share of what independence would give
_LEAST_FLATNESS = 0.9  # mean size over root mean square: a normal has 0.80, and two points 1


def labels_matter(features: np.ndarray) -> bool:
    """From (chain, draw, label, feature) values."""
    centred = features - np.median(features, axis=(0, 1, 2))
    bounded = np.tanh(centred / (2 * np.mean(np.abs(centred), axis=(0, 1, 2))))
    both = np.concatenate([bounded, bounded**2], axis=-1)
    variance = np.var(both, axis=(0, 1, 2))
    asymmetry = np.var(np.mean(both, axis=1), axis=1, ddof=1) / variance
    # Components that share out the data between them repel each other.
    repulsion = features.shape[2] * np.var(np.mean(both, axis=2), axis=(0, 1)) / variance
    return bool(np.any(asymmetry > _LEAST_ASYMMETRY) | np.any(repulsion < _MOST_VARIANCE_OF_A_MEAN))


def signs_matter(chains: np.ndarray) -> np.ndarray:
    """For each coordinate of (chain, draw, dimension) draws."""
    majority = 0.5 + np.max(np.abs(np.mean(np.sign(chains), axis=1)), axis=0) / 2
    flatness = np.mean(np.abs(chains), axis=(0, 1)) / np.sqrt(np.mean(chains**2, axis=(0, 1)))
    return (majority > _LEAST_MAJORITY) | (flatness > _LEAST_FLATNESS)

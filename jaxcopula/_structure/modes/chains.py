"""What each chain is worth on its own, whatever the others do."""

import numpy as np

from jaxcopula._structure.probe import Probe

_FEWEST_DRAWS = 16
_MAX_DENSE_DIMENSION = 64
_EMPTY = 9.0  # nats of mass below the best chain


@np.errstate(all="ignore")
def empty_chains(probe: Probe, chains: np.ndarray, allowance: int) -> np.ndarray:
    """The chains whose region holds next to no mass: its height plus its entropy is far lower.

    A covariance gives too high an entropy, and that of the gradients too low a one. So the doubt
    goes to the chain that would be set aside.
    """
    dimension = chains.shape[-1]
    heights = _at_some_draws(probe, chains, _FEWEST_DRAWS)[0]
    chains = chains[:, :: max(1, chains.shape[1] // 512)]
    typical = np.median(heights, axis=1)
    margin = _EMPTY + np.median(np.std(heights, axis=1))
    rough = typical + np.sum(np.log(np.std(chains - chains[:, :1], axis=1)), axis=1)
    if not np.isfinite(heights).all() or not np.min(rough) < np.max(rough) - margin / 2:
        return np.zeros(0, int)
    each = allowance // len(chains)
    dense = dimension <= min(_MAX_DENSE_DIMENSION, chains.shape[1] // 8, each // 4)
    count = min(each, max(4 * dimension * dense, 2 * _FEWEST_DRAWS))
    gradients = _at_some_draws(probe, chains, count)[1]
    most = typical + _log_volumes(chains - chains[:, :1], dense)
    least = np.fmin(most, typical - _log_volumes(gradients, dense))
    # A chain that has hardly moved shows no volume, so no other is judged against it.
    num_moves = np.any(chains[:, 1:] != chains[:, :-1], axis=2).sum(axis=1)
    best = np.max(least, where=num_moves > _FEWEST_DRAWS + dimension * dense, initial=-np.inf)
    return np.flatnonzero(most < best - margin)


def _at_some_draws(probe: Probe, chains: np.ndarray, count: int) -> list[np.ndarray]:
    """The log densities, the gradients and the draws, each by chain."""
    chosen = chains[:, np.linspace(0, chains.shape[1] - 1, count).astype(int)]
    points, heights, gradients = probe.sample(chosen.reshape(-1, chains.shape[-1]))
    return [x.reshape(len(chains), count, *x.shape[1:]) for x in (heights, gradients, points)]


def _log_volumes(chains: np.ndarray, dense: bool) -> np.ndarray:
    centred = chains - np.mean(chains, axis=1, keepdims=True, dtype=float)
    if not dense:
        return np.sum(np.log(np.std(centred, axis=1)), axis=1)
    return np.linalg.slogdet(centred.swapaxes(1, 2) @ centred / chains.shape[1])[1] / 2

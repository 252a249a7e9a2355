"""Proposals in independent blocks of antithetic, randomly shifted Sobol points."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcopula._bridge.agreement import Scored
from jaxcopula._bridge.verdict import as_log_density
from jaxcopula._fitting.architecture import Network
from jaxcopula._fitting.training import CHUNK_ROWS, FlowFit, log_probs
from jaxcopula._numerics import loops
from jaxcopula._numerics.staging import light, quickly_compiled
from jaxcopula._numerics.threads import compile_ahead

# The error comes from the spread between blocks, so there must be enough of them.
_FEWEST_BLOCKS = 12
_MAX_BLOCK_ELEMENTS = 2**21


class Layout(NamedTuple):
    """A block has `num_pairs` antithetic pairs for each of the two folds."""

    num_pairs: int
    num_blocks: int

    @classmethod
    def within(cls, num_proposals: int, dimension: int) -> "Layout":
        most = min(num_proposals // (4 * _FEWEST_BLOCKS), _MAX_BLOCK_ELEMENTS // (4 * dimension))
        num_pairs = 1 << (max(most, 1).bit_length() - 1)  # Sobol points balance at powers of two
        return cls(num_pairs, num_proposals // (4 * num_pairs))

    @property
    def block_size(self) -> int:
        return 4 * self.num_pairs

    def blocks_at_once(self, dimension: int) -> int:
        """As many as fit in memory, so that the host waits for the density once in a round."""
        most = max(1, 2 * _MAX_BLOCK_ELEMENTS // (self.block_size * dimension))
        return next(count for count in range(most, 0, -1) if self.num_blocks % count == 0)


class Record(NamedTuple):
    """What is kept of the proposals: every ratio, and a few points of each block for the checks."""

    num_blocks: Array
    ratios: Array  # (block, fold, point)
    probes: Scored  # (block, fold, probe, ...)


def blank_record(draws: Array, layout: Layout, capacity: int) -> Record:
    num_chains, length, dimension = draws.shape
    # About as many probes as draws, and never a point together with its partner.
    num_probes = min(layout.num_pairs, -(-num_chains * length // (2 * layout.num_blocks)))
    blank = jnp.zeros((layout.num_blocks, 2, num_probes), draws.dtype)
    probes = Scored(jnp.zeros((*blank.shape, dimension), draws.dtype), blank, blank)
    return Record(jnp.int32(0), jnp.zeros((capacity, 2, 2 * layout.num_pairs), draws.dtype), probes)


def sample_blocks(fold: tuple[FlowFit, Any], num_pairs: int) -> tuple[Any, Any]:
    """One fold's (block, point, ...) draws and the flow's density there, from the blocks' shifts.

    In each block the draws are followed by their partners.
    """
    fit, shifts = fold
    arrays, dimension = loops.arrays_for(fold), shifts.shape[1] - 1
    integers = _sobol_integers(num_pairs, dimension + 1) ^ arrays.asarray(shifts)[:, None]
    spare = len(fit.network.frame.centre) - dimension
    integers = arrays.pad(integers.reshape(-1, dimension + 1), ((0, 0), (0, spare)))
    sampler = fit.network, fit.inverse_matrices
    if arrays is np:
        pairs = loops.in_chunks(_pairs, sampler, integers, CHUNK_ROWS // 2)
    else:
        pairs = _pairs(sampler, integers)
    points = pairs.reshape(len(shifts), num_pairs, 2, -1).swapaxes(1, 2).reshape(-1, pairs.shape[2])
    log_q = log_probs(fit.network, points).reshape(len(shifts), -1)
    return points[:, :dimension].reshape(*log_q.shape, dimension), log_q


def compile_sampling(network: Network) -> None:
    """Start compiling for a network of these shapes."""
    inverses = jax.eval_shape(lambda network: network.flow().inverse_matrices(), network)
    integers = jax.ShapeDtypeStruct((CHUNK_ROWS // 2, inverses.shape[1] + 1), np.uint32)
    compile_ahead(_pairs, (network, inverses), integers)
    _sobol_integers(1, 1)  # SciPy's slow import can overlap with the compiler too


@quickly_compiled
def _pairs(sampler: tuple[Network, Array], integers: Array) -> Array:
    """(pair, 2, size), from uniform 32-bit integers whose first column gives the radius."""
    network, inverse_matrices = sampler
    flow, dtype = network.flow(), inverse_matrices.dtype
    spare_bits = max(0, 32 - jnp.finfo(dtype).nmant)
    uniforms = ((integers >> spare_bits).astype(dtype) + 0.5) / 2.0 ** (32 - spare_bits)
    in_use = np.arange(len(flow.centre), dtype=dtype) < network.dimension
    spherical = flow.mixing_scales(uniforms[:, :1]) * jnp.where(in_use, ndtri(uniforms[:, 1:]), 0)
    both = jnp.stack([spherical, -spherical], axis=1)
    return flow.push(both.reshape(-1, len(in_use)), inverse_matrices).reshape(both.shape)


@light
def store(record: Record, points: Array, log_densities: Array, log_q: Array) -> Record:
    """Add (block, fold, point, ...) proposals."""
    # A point that overflowed is outside every support.
    log_densities = jnp.where(jnp.isfinite(log_q), as_log_density(log_densities), -jnp.inf)
    ratios = jnp.where(jnp.isfinite(log_q), log_densities - log_q, -jnp.inf)
    blocks, count = (
        record.num_blocks + np.arange(len(ratios), dtype=np.int32),
        record.probes.points.shape[2],
    )
    probes = jax.tree.map(
        lambda kept, new: kept.at[blocks].set(new[:, :, :count], mode="drop"),
        record.probes,
        Scored(jnp.nan_to_num(points[:, :, :count]), log_densities, ratios),
    )
    return Record(blocks[-1] + 1, record.ratios.at[blocks].set(ratios), probes)


def random_shifts(key: Array, num_blocks: int, dimension: int) -> Array:
    # A flat shape compiles several times faster.
    return jax.random.bits(key, (num_blocks * 2 * (dimension + 1),), jnp.uint32).reshape(
        num_blocks, 2, -1
    )


@functools.lru_cache(maxsize=8)
def _sobol_integers(count: int, dimension: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    # A digital shift makes any fixed point set unbiased; the scramble only evens it out.
    points = qmc.Sobol(dimension, bits=32, rng=0).random(count)
    return (points * 2.0**32).astype(np.uint32)

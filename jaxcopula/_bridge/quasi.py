"""Proposals in independent blocks of antithetic, randomly shifted Sobol points."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcopula._bridge.agreement import Scored
from jaxcopula._bridge.verdict import as_log_density
from jaxcopula._densities.flow import Flow
from jaxcopula._numerics.staging import compiled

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


class Sampler(NamedTuple):
    """A flow, with the part of sampling that is the same for every block."""

    flow: Flow
    inverse_matrices: Array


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


@compiled(static_argnames="num_pairs")
def sample_block(
    fold: tuple[Array, Sampler], shifts: Array, block: Array, num_pairs: int
) -> tuple[Array, Array]:
    """One fold's draws in a block, followed by their partners, and the flow's density at them."""
    index, (flow, inverse_matrices) = fold
    shift, dtype = shifts[block, index], flow.centre.dtype
    spare_bits = max(0, 32 - jnp.finfo(dtype).nmant)
    integers = (_sobol_integers(num_pairs, len(shift)) ^ shift) >> spare_bits
    uniforms = (integers.astype(dtype) + 0.5) / 2.0 ** (32 - spare_bits)
    spherical = flow.mixing_scales(uniforms[:, :1]) * ndtri(uniforms[:, 1:])
    points = flow.push(jnp.concatenate([spherical, -spherical]), inverse_matrices)
    return points, flow.log_prob(points)


@compiled
def join(folds: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *folds)


@compiled
def store(record: Record, points: Array, log_densities: Array, log_q: Array) -> Record:
    # A point that overflowed is outside every support.
    log_densities = jnp.where(jnp.isfinite(log_q), as_log_density(log_densities), -jnp.inf)
    ratios = jnp.where(jnp.isfinite(log_q), log_densities - log_q, -jnp.inf)
    block = record.num_blocks
    probes = jax.tree.map(
        lambda kept, new: kept.at[block].set(new[:, : kept.shape[2]], mode="drop"),
        record.probes,
        Scored(jnp.nan_to_num(points), log_densities, ratios),
    )
    return Record(block + 1, record.ratios.at[block].set(ratios), probes)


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

"""Proposals in independent blocks of antithetic, randomly shifted Sobol points."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcopula._densities.flow import Flow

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


def sample_block(shift: Array, flow: Flow, inverse_matrices: Array, num_pairs: int) -> Array:
    """Draws from the flow, followed by their partners, given (dimension + 1,) random bits."""
    dtype = flow.centre.dtype
    spare_bits = max(0, 32 - jnp.finfo(dtype).nmant)
    integers = (_sobol_integers(num_pairs, len(shift)) ^ shift) >> spare_bits
    uniforms = (integers.astype(dtype) + 0.5) / 2.0 ** (32 - spare_bits)
    spherical = flow.mixing_scales(uniforms[:, :1]) * ndtri(uniforms[:, 1:])
    return flow.push(jnp.concatenate([spherical, -spherical]), inverse_matrices)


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

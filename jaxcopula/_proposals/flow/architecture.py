"""The flow for a given dimension, as a function of one flat vector of trainable weights.

The flow may be padded to a larger size, so that a range of dimensions shares its compiled code. A
spare coordinate is zero, and no weight that touches it ever moves, so it changes nothing.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._proposals.flow.density import Coupling, Flow, Layer, Shapes
from jaxcopula._proposals.flow.frame import Frame
from jaxcopula._runtime.numerics import student_t
from jaxcopula._runtime.staging import pytree_dataclass

_MAX_BLOCKS = 6
_HIDDEN_UNITS = 40
_HIDDEN_STRIDE = 6.0
_TAIL_STRIDE = 10.0
_NORMAL_DOF = 1e6
_MAX_DEEP_DIMENSION = 256
_SIZES = (16, 24, 40, 64, 104, 160, _MAX_DEEP_DIMENSION)


class _Weight(NamedTuple):
    """An array of weights. A stride of zero holds an entry at its start."""

    start: Any
    stride: Any  # how far an entry moves for a unit step of the optimiser


@pytree_dataclass
class _PaddedFlow(Flow):
    dimension: Any

    def base_log_prob(self, base: Array) -> Array:
        squares = jnp.sum(base * base, 1)
        return student_t.spherical_log_pdf(squares, self.dimension, self.degrees_of_freedom)


class Network(NamedTuple):
    """A padded flow, in a form whose shapes depend on its size alone."""

    frame: Frame
    weights: Array
    dimension: Array  # the coordinates in use, as a float

    def flow(self) -> Flow:
        frame, size = self.frame, len(self.frame.centre)
        leaves, structure = _weights(size, size)
        # The derivative of a split is one operation, where that of slices is two for each.
        flat = jax.lax.split(self.weights, [leaf.start.size for leaf in leaves])
        arrays = [x.reshape(leaf.start.shape) for x, leaf in zip(flat, leaves, strict=True)]
        tails, (first, *rest), last = structure.unflatten(arrays)
        matrix = frame.whitening if first.matrix is None else frame.whitening @ first.matrix
        dof = 0.5 + _NORMAL_DOF * jnp.exp(-jnp.maximum(tails[0], 0))
        parts = frame.centre, frame.scale, (first._replace(matrix=matrix), *rest), last
        return _PaddedFlow(
            *parts, frame.log_determinant, dof, min(size, _MAX_BLOCKS), self.dimension
        )

    def cropped(self, dimension: int) -> Flow:
        """The same density, without its spare coordinates."""
        flow, used = self.flow(), slice(dimension)

        def crop(arrays: Any) -> Any:
            return jax.tree.map(lambda x: x[(used,) * x.ndim], arrays)

        def both_halves(x: Array) -> Array:
            return jnp.concatenate([half[..., used] for half in jnp.split(x, 2, -1)], -1)

        def crop_layer(layer: Layer) -> Layer:
            inward, hidden_bias, outward, direct, bias = layer.coupling
            parts = inward[used], hidden_bias, both_halves(outward), crop(direct), both_halves(bias)
            return Layer(crop(layer.shapes), crop(layer.matrix), Coupling(*parts))

        parts = crop(flow.centre), crop(flow.scale), tuple(map(crop_layer, flow.layers))
        constants = flow.log_determinant, flow.degrees_of_freedom, min(dimension, _MAX_BLOCKS)
        return Flow(*parts, crop(flow.last), *constants)


class Architecture(NamedTuple):
    """Where the weights start, and strides with which one learning rate suits them all."""

    normal: Network  # the frame's normal
    start: Network
    strides: Array


def padded_size(dimension: int) -> int:
    return next((size for size in _SIZES if size >= dimension), dimension)


def design(frame: Frame, size: int) -> Architecture:
    dimension, dtype = len(frame.centre), frame.centre.dtype
    spare = np.diag(np.arange(size) >= dimension).astype(dtype)
    centre, scale, whitening, colouring = (jnp.pad(x, (0, size - dimension)) for x in frame[:4])
    frame = Frame(centre, scale + spare.sum(0), whitening + spare, colouring + spare, frame[4])
    leaves, _ = _weights(dimension, size)

    def flat(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([array.ravel() for array in arrays]).astype(dtype)

    normal = flat([leaf.start for leaf in leaves])
    # Training starts from slightly heavy tails, since a normal's are a flat spot of the loss.
    start = normal.copy()
    start[0] = math.log(_NORMAL_DOF / (30 + 5 * dimension))
    # Before whitening, bending a margin moves a strongly correlated parameter off its ridge.
    slack = jnp.minimum(1, jax.lax.rsqrt(jnp.sum(frame.whitening**2, axis=1)))
    strides = flat([np.broadcast_to(leaf.stride, leaf.start.shape) for leaf in leaves])
    slacks = jnp.pad(jnp.tile(slack, 2), (1, len(strides) - 1 - 2 * size), constant_values=1)
    networks = (
        Network(frame, jnp.asarray(x), jnp.asarray(dimension, dtype)) for x in (normal, start)
    )
    return Architecture(next(networks), next(networks), strides * slacks)


@functools.lru_cache(maxsize=4)
def _weights(dimension: int, size: int) -> tuple[list[_Weight], Any]:
    blocks, deep = _blocks(dimension), size <= _MAX_DEEP_DIMENSION
    # Layers alternate in direction, so no order of the parameters is the wrong one.
    layers = [_layer(blocks, size, index, deep) for index in range(2 if deep else 1)]
    weights = (_Weight(np.zeros(1), _TAIL_STRIDE), layers, _shapes(dimension, size))
    return jax.tree.flatten(weights, lambda x: isinstance(x, _Weight))


def _blocks(dimension: int) -> np.ndarray:
    """The block of each coordinate. Blocks grow, since a few parameters usually govern the rest."""
    count = min(dimension, _MAX_BLOCKS)
    ends = np.maximum(np.round(np.geomspace(1, dimension, count)), np.arange(count) + 1)
    return np.searchsorted(ends, np.arange(dimension), side="right")


def _shapes(dimension: int, size: int) -> Any:
    weight: Any = _Weight(np.zeros(size), np.arange(size) < dimension)
    return Shapes(weight, weight)


def _layer(blocks: np.ndarray, size: int, index: int, deep: bool) -> Any:
    dimension, last_block = len(blocks), blocks[-1]
    places = np.arange(dimension)
    if index % 2:
        blocks, places = last_block - blocks, -places
    depths = np.arange(_HIDDEN_UNITS) % max(1, last_block)
    # NaN is neither before nor after anything, so nothing links to a spare coordinate.
    blocks, places = (np.append(x, np.full(size - dimension, np.nan)) for x in (blocks, places))

    def linking(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        mask = sources[:, None] < targets
        return mask / np.sqrt(np.maximum(mask.sum(axis=0), 1))

    def weight(start: np.ndarray, stride: Any) -> Any:
        return _Weight(start, stride)

    # Any varied hidden units will do, so they are fixed and the fit needs no key.
    varied = np.random.default_rng(index).normal(size=(size + 1, len(depths)))
    inward, outward = linking(blocks, depths + 1), linking(depths, np.tile(blocks, 2))
    coupling = Coupling(
        weight(varied[1:] * inward, _HIDDEN_STRIDE * inward),
        weight(varied[0], _HIDDEN_STRIDE),
        weight(0 * outward, outward),
        weight(np.zeros((size, size)), linking(blocks, blocks)) if deep else None,
        weight(np.zeros(2 * size), np.tile(np.isfinite(blocks), 2)),
    )
    # A unit triangular matrix, which has no determinant to track.
    matrix: Any = weight(np.eye(size), linking(places, places)) if deep else None
    return Layer(_shapes(dimension, size), matrix, coupling)

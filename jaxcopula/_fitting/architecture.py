"""The flow for a given dimension, as a function of one flat vector of trainable weights."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._densities.flow import Coupling, Flow, Layer, Shapes
from jaxcopula._fitting.scores import Frame
from jaxcopula._posterior.coordinates import split_flat

_MAX_BLOCKS = 6
_HIDDEN_UNITS = 40
_HIDDEN_STRIDE = 6.0
_TAIL_STRIDE = 10.0
_NORMAL_DOF = 1e6
_MAX_DEEP_DIMENSION = 256


class _Weight(NamedTuple):
    """An array of weights. A stride of zero holds an entry at its start."""

    start: Any
    stride: Any  # how far an entry moves for a unit step of the optimiser


class Architecture:
    """Where the weights start, and strides with which one learning rate suits them all."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        dimension, dtype = len(frame.centre), frame.centre.dtype
        blocks = _blocks(dimension)
        self._num_blocks = int(blocks[-1]) + 1
        deep = dimension <= _MAX_DEEP_DIMENSION
        # Layers alternate in direction, so no order of the parameters is the wrong one.
        layers = [_layer(blocks, index, deep) for index in range(2 if deep else 1)]
        weights = (_Weight(np.zeros(1), _TAIL_STRIDE), layers, _shapes(dimension))
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(weights, lambda x: isinstance(x, _Weight))
        self._shapes = [leaf.start.shape for leaf in leaves]

        def flat(arrays: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([array.ravel() for array in arrays]).astype(dtype)

        self.normal = flat([leaf.start for leaf in leaves])  # where the flow is the frame's normal
        # Training starts from slightly heavy tails, since a normal's are a flat spot of the loss.
        self.start = self.normal.copy()
        self.start[0] = math.log(_NORMAL_DOF / (30 + 5 * dimension))
        # Before whitening, bending a margin moves a strongly correlated parameter off its ridge.
        slack = jnp.minimum(1, jax.lax.rsqrt(jnp.sum(frame.whitening**2, axis=1)))
        strides = flat([np.broadcast_to(leaf.stride, leaf.start.shape) for leaf in leaves])
        self.strides = jnp.concatenate([strides[:1], slack, slack, strides[1 + 2 * dimension :]])

    def flow(self, weights: Array) -> Flow:
        frame = self._frame
        tails, (first, *rest), last = self._structure.unflatten(split_flat(weights, self._shapes))
        matrix = frame.whitening if first.matrix is None else frame.whitening @ first.matrix
        dof = 0.5 + _NORMAL_DOF * jnp.exp(-jnp.maximum(tails[0], 0))
        layers = (first._replace(matrix=matrix), *rest)
        return Flow(
            frame.centre, frame.scale, layers, last, frame.log_determinant, dof, self._num_blocks
        )


def _blocks(dimension: int) -> np.ndarray:
    """The block of each coordinate. Blocks grow, since a few parameters usually govern the rest."""
    count = min(dimension, _MAX_BLOCKS)
    ends = np.maximum(np.round(np.geomspace(1, dimension, count)), np.arange(count) + 1)
    return np.searchsorted(ends, np.arange(dimension), side="right")


def _shapes(dimension: int) -> Any:
    weight: Any = _Weight(np.zeros(dimension), 1.0)
    return Shapes(weight, weight)


def _layer(blocks: np.ndarray, index: int, deep: bool) -> Any:
    size, last_block = len(blocks), blocks[-1]
    places = np.arange(size)
    if index % 2:
        blocks, places = last_block - blocks, -places
    depths = np.arange(_HIDDEN_UNITS) % max(1, last_block)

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
        weight(np.zeros(2 * size), 1.0),
    )
    # A unit triangular matrix, which has no determinant to track.
    matrix: Any = weight(np.eye(size), linking(places, places)) if deep else None
    return Layer(_shapes(size), matrix, coupling)

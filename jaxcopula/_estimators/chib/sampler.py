"""A user's blocks, checked and bound to their data and coordinates."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._estimators.chib.blocks import MetropolisBlock, Update, parameters_of, require_cover
from jaxcopula._model.arrays import as_position
from jaxcopula._model.build import as_arguments, build_posterior, function_target
from jaxcopula._model.coordinates import LeafCoordinates
from jaxcopula._runtime.staging import lightly_compiled, pytree_dataclass
from jaxcopula._runtime.tracing.frozen import freeze, snapshot

State = dict[str, Any]


@pytree_dataclass
class Sampler:
    """A sweep over a state, which is a dict of parameters and latent variables."""

    args: tuple[Any, ...]
    coordinates: dict[str, LeafCoordinates]  # of each parameter
    sweep: tuple[Update, ...]  # with each function frozen

    @property
    def parameters(self) -> tuple[str, ...]:
        return parameters_of(self.sweep)

    def labels(self, names: Sequence[str]) -> tuple[str, ...]:
        """A label for each flat coordinate of these parameters."""
        return tuple(label for name in names for label in self.coordinates[name].names)

    def flatten(self, names: Sequence[str], state: State) -> Array:
        """Some parameters as one unconstrained vector."""
        return jnp.concatenate([self.coordinates[n].unconstrain({n: state[n]}) for n in names])

    def unflatten(self, names: Sequence[str], flat: Array) -> tuple[State, Array]:
        """The inverse of `flatten`, with the log determinant of its Jacobian."""
        values: State = {}
        log_jacobian = jnp.zeros((), flat.dtype)
        edges = itertools.accumulate((len(self.labels([name])) for name in names), initial=0)
        for name, (start, stop) in zip(names, itertools.pairwise(edges), strict=True):
            value, term = self.coordinates[name].constrain(flat[start:stop])
            values |= jax.tree.map(lambda leaf: leaf.astype(flat.dtype), value)
            log_jacobian += term.astype(flat.dtype)
        return values, log_jacobian

    def draw(self, block: Update, function: str, key: Array, state: State) -> State:
        """Call one of a block's functions that return new values for it."""
        values = getattr(block, function)(key, state, *self.args)
        names = block.names
        if len(names) == 1:
            values = {names[0]: values}
        elif isinstance(values, tuple | list) and len(values) == len(names):
            values = dict(zip(names, values, strict=True))
        old = {name: state[name] for name in names}
        expected, found = jax.tree.map(jnp.shape, (old, values))
        if found != expected:
            raise ValueError(
                f"{function} of the block {list(names)} must return values of the shapes "
                f"{expected}, as in the position, but it returned {found}. Return the value "
                "itself for one name, and a tuple or dict for several."
            )
        return jax.tree.map_with_path(_like, values, old)

    def score(self, block: Update, function: str, *inputs: Any) -> Array:
        """Call one of a block's log densities. The last input is a state."""
        parameters = {name: inputs[-1][name] for name in self.parameters}
        value = getattr(block, function)(*inputs, *self.args)
        if jnp.shape(value) != ():
            raise ValueError(
                f"{function} of the block {list(block.names)} must return one scalar, but it "
                f"returned the shape {jnp.shape(value)}. Sum its terms."
            )
        return jnp.asarray(value, jax.tree.leaves(parameters)[0].dtype)


def build_sampler(
    key: Array,
    logdensity_fn: Callable[..., Any],
    sweep: tuple[Update, ...],
    position: Any,
    args: tuple[Any, ...],
    bounds: Any,
) -> tuple[Sampler, State]:
    """The sampler and its first state. Faults in the input raise here, before any long run."""
    require_cover(sweep, position)
    names = parameters_of(sweep)
    latent = {name: _as_latent(position[name]) for name in position if name not in names}
    for block in sweep:
        if latent and isinstance(block, MetropolisBlock) and block.log_target is None:
            raise ValueError(
                f"The Metropolis block {list(block.names)} needs a log_target: its log density "
                f"given the other variables, which include the latent {list(latent)}."
            )
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f"bounds must be a dict with keys among {list(names)}.")

    parameters = as_position({name: position[name] for name in names})
    joint = LeafCoordinates.build(parameters, bounds)
    start, args = _unconstrain(joint, parameters), snapshot(as_arguments(args))
    target = function_target(logdensity_fn, args, joint, start.dtype, None)
    build_posterior(target, joint, start=start)
    coordinates = {
        name: LeafCoordinates.build({name: parameters[name]}, {name: (bounds or {}).get(name)})
        for name in names
    }
    state = parameters | latent
    frozen = tuple(_freeze_block(block, logdensity_fn, key, state, args) for block in sweep)
    return Sampler(args, coordinates, frozen), state


def _freeze_block(
    block: Update, logdensity_fn: Callable[..., Any], key: Array, state: State, args: Any
) -> Update:
    if isinstance(block, MetropolisBlock) and block.log_target is None:
        block = dataclasses.replace(block, log_target=logdensity_fn)
    state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
    names = block.names
    value = state[names[0]] if len(names) == 1 else {name: state[name] for name in names}
    inputs = {
        "sample": (key, state),
        "propose": (key, state),
        "log_prob": (state,),
        "log_target": (state,),
        "log_proposal": (value, state),
    }
    functions: dict[str, Any] = {
        name: freeze(function, *examples, *args)
        for name, examples in inputs.items()
        if (function := getattr(block, name, None)) is not None
    }
    return dataclasses.replace(block, **functions)


@lightly_compiled
def _unconstrain(coordinates: LeafCoordinates, parameters: State) -> Array:
    return coordinates.unconstrain(parameters).astype(jax.tree.leaves(parameters)[0].dtype)


def _as_latent(value: Any) -> Any:
    return jax.tree.map(jnp.asarray, value, is_leaf=lambda node: isinstance(node, list))


def _like(path: Any, new: Any, old: Array) -> Array:
    if jnp.issubdtype(jnp.result_type(new), jnp.floating) and old.dtype.kind != "f":
        raise ValueError(
            f"The latent variable {path[0].key!r} starts as {old.dtype}, which would round its "
            "draws. Start it as a float, or return whole numbers for it."
        )
    return jnp.asarray(new, old.dtype)

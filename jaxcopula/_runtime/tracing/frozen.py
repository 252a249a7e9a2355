"""The one way to take in a user's function.

A function reaches its data in many ways: arguments, globals, attributes, other functions. No cache
of its trace can know when one of them has changed. So it is traced afresh, which is cheap, and
compiled code is reused exactly when the traced computation is the same.
"""

import contextlib
import dataclasses
import itertools
import os
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxcopula._runtime.jaxprs import Step, Walk, every_step
from jaxcopula._runtime.precision import is_wide
from jaxcopula._runtime.staging import pytree_dataclass, static_field
from jaxcopula._runtime.tracing.computation import Computation, seal
from jaxcopula._runtime.tracing.widening import widened

_JAX_FOLDER, _OWN_FOLDER = Path(jax.__file__).parent, Path(__file__).parents[2]
# JAX keeps the traces made under each value of this context apart from all others.
_TRACE_GENERATION = jax.make_user_context(None)
_GENERATIONS = itertools.count(1)
_NARROWED: weakref.WeakKeyDictionary[Jaxpr, Jaxpr] = weakref.WeakKeyDictionary()
_RAN_OUTSIDE_CODE: weakref.WeakKeyDictionary[Jaxpr, bool] = weakref.WeakKeyDictionary()


@pytree_dataclass
class Frozen:
    """A function of inputs of fixed shapes, as it stood when it was traced.

    Its leaves are its data, so it passes through `jit`, `vmap` and `grad` like any pytree.
    """

    captured: list[Any]  # the arrays that it read from outside
    bound: list[Any]  # the leaves of the function itself, if it is a pytree, and of its `args`
    computation: Computation = static_field()
    inputs: Any = static_field()  # the pytree structures of its inputs and of its result
    outputs: Any = static_field()

    @property
    def jaxpr(self) -> Jaxpr:
        """The operations, as the present precision lets them run."""
        jaxpr, recipe = self.computation.jaxpr, self.computation.recipe
        if is_wide():
            return widened(jaxpr) if recipe.is_density else jaxpr
        if recipe.wide and jaxpr not in _NARROWED:
            recipe.trace_again(self.computation.digest)
            _NARROWED[jaxpr] = recipe.narrowed().trace()[0].jaxpr
        return _NARROWED.get(jaxpr, jaxpr)

    def __call__(self, *inputs: Any) -> Any:
        jaxpr: Any = self.jaxpr
        leaves = [*self.captured, *self.bound, *self.inputs.flatten_up_to(inputs)]
        leaves = [
            _as_type(x, slot.aval.dtype) for x, slot in zip(leaves, jaxpr.invars, strict=True)
        ]
        outputs = jax.core.eval_jaxpr(jaxpr, (), *leaves)
        return self.outputs.unflatten(map(jnp.asarray, outputs))  # some are literals

    @property
    def input_mask(self) -> list[bool]:
        """Which of the computation's inputs come from the caller, and are not its data."""
        return [False] * (len(self.captured) + len(self.bound)) + [True] * self.inputs.num_leaves

    @property
    def result_types(self) -> Any:
        """The result, with a shape and a dtype in place of each array."""
        kinds: list[Any] = [output.aval for output in self.jaxpr.outvars]
        return self.outputs.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds)

    def dependencies(self) -> list[set[int]]:
        """For each leaf of the result, the leaves of the inputs that it may depend on."""
        indices = range(self.inputs.num_leaves)
        marks = [0] * self.input_mask.count(False) + [1 << index for index in indices]
        found = Walk(self.computation.jaxpr, marks).output_marks()
        return [{index for index in indices if marks >> index & 1} for marks in found]


def freeze(
    function: Callable[..., Any],
    *inputs: Any,
    args: Sequence[Any] = (),
    precise: bool = True,
    is_density: bool = False,
) -> Frozen:
    """Trace `function(*inputs, *args)` now, as a function of `inputs` alone.

    Args:
        function: Any callable. If it is a pytree of arrays, they are traced like `args`.
        inputs: Examples, of which only the structure, the shapes and the dtypes matter.
        args: Pytrees of arrays. They are traced, and the result keeps a copy.
        precise: Whether to multiply matrices at full precision, as `compiled` does.
        is_density: Whether it is a log density, whose float32 operations are done in float64 where
            they can be.
    """
    bound, structure = jax.tree.flatten((as_pytree(function), tuple(args)))
    bound = snapshot(bound)
    recipe = _Recipe(structure, _kinds(bound), _kinds(inputs), precise, is_wide(), is_density)
    computation, constants, result = recipe.trace()
    structures = jax.tree.structure(inputs), jax.tree.structure(result)
    return Frozen(snapshot(constants), bound, computation, *structures)


class _Recipe(NamedTuple):
    """A function, and the types with which it was traced."""

    structure: Any  # of the function and its `args`
    bound: Any
    inputs: Any
    precise: bool
    wide: bool
    is_density: bool

    def trace(self) -> tuple[Computation, list[Any], Any]:
        """The computation, the arrays that it captured, and the type of its result."""
        traced, result = self._trace(0)
        if _has_remembered_body(traced.jaxpr):
            traced, result = self._trace(next(_GENERATIONS))
        inputs = traced.jaxpr.constvars + traced.jaxpr.invars
        computation = seal(traced.jaxpr.replace(constvars=[], invars=inputs))
        return dataclasses.replace(computation, recipe=self), list(traced.consts), result

    def narrowed(self) -> "_Recipe":
        def narrow(kind: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return kind.update(dtype=jax.dtypes.canonicalize_dtype(kind.dtype, True))

        bound, inputs = jax.tree.map(narrow, (self.bound, self.inputs))
        return self._replace(bound=bound, inputs=inputs, wide=False)

    def trace_again(self, digest: str) -> Computation:
        with jax.enable_x64(self.wide):
            computation = self.trace()[0]
        if computation.digest != digest:
            raise RuntimeError(
                "This Posterior has been unpickled, or has gone into a jit or vmap in float32, so "
                "its model must be traced again. But the model's code, or a variable that it "
                "reads, has changed since. Build the Posterior again."
            )
        return computation

    def _trace(self, generation: int) -> tuple[Any, Any]:
        def call(bound: list[Any], inputs: tuple[Any, ...]) -> Any:
            function, args = jax.tree.unflatten(self.structure, bound)
            return function(*inputs, *args)

        highest = jax.default_matmul_precision("highest")
        with highest if self.precise else contextlib.nullcontext(), _TRACE_GENERATION(generation):
            return jax.make_jaxpr(call, return_shape=True)(self.bound, self.inputs)


def _kinds(tree: Any) -> Any:
    def kind_of(leaf: Any) -> Any:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(kind_of, tree)


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable that is a pytree of arrays as it is, and any other as a pytree without leaves."""
    leaves = jax.tree.leaves(function)
    if all(isinstance(leaf, int | float) or hasattr(leaf, "dtype") for leaf in leaves):
        return function
    return jax.tree_util.Partial(function)


def snapshot(tree: Any) -> Any:
    """A pytree with its NumPy arrays copied, so that the user may go on to overwrite them."""

    def copy(leaf: Any) -> Any:
        is_mutable = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
        return jax.device_put(np.array(leaf)) if is_mutable else leaf

    return jax.tree.map(copy, tree)


def defining_file(traced_function: Any) -> Path:
    """Where the Python function behind a jaxpr or a derivative rule was written."""
    return Path(traced_function.debug_info.func_filename or "")


def is_part_of_jax(traced_function: Any) -> bool:
    return defining_file(traced_function).is_relative_to(_JAX_FOLDER)


def _has_remembered_body(jaxpr: Jaxpr) -> bool:
    """Whether JAX reused an earlier trace of a user's inner function, which may be stale.

    It does so for a jitted function, and when a loop, a branch or a function such as `piecewise` is
    given the same Python function as before. Our own stages read nothing but their arguments.
    """

    def is_foreign(step: Step) -> bool:
        return step.name != "jit" or not defining_file(step.bodies[0]).is_relative_to(_OWN_FOLDER)

    steps = filter(is_foreign, every_step(jaxpr, enter=is_foreign))
    bodies = {body for step in steps for body in step.bodies}
    remembered = any(_RAN_OUTSIDE_CODE.get(body) for body in bodies)
    _RAN_OUTSIDE_CODE.update(
        {x: _ran_outside_code(x) for x in bodies if x not in _RAN_OUTSIDE_CODE}
    )
    return remembered


def _ran_outside_code(body: Jaxpr) -> bool:
    """An operation's traceback reaches back only as far as the body that holds it."""
    tracebacks: list[Any] = [x.source_info.traceback for x in body.eqns if x.source_info.traceback]
    files = {code.co_filename for traceback in tracebacks for code in traceback.raw_frames()[0]}
    own = (f"{_JAX_FOLDER}{os.sep}", contextlib.__file__)
    return not is_part_of_jax(body) or not all(file.startswith(own) for file in files)


def _as_type(value: Any, dtype: Any) -> Any:
    return value if getattr(value, "dtype", None) == dtype else jnp.asarray(value, dtype)


def with_numbers_as_data(tree: Any) -> Any:
    """Turn the numbers in each `Frozen` of a pytree into data, so that those alike share code.

    Numbers inside a loop or a jitted function stay as they are.
    """

    def is_frozen(node: Any) -> bool:
        return isinstance(node, Frozen)

    return jax.tree.map(lambda x: _lifted(x) if is_frozen(x) else x, tree, is_leaf=is_frozen)


def _lifted(function: Frozen) -> Frozen:
    old, variables, numbers = function.computation, [], []
    if old.recipe.wide != is_wide():  # it will be traced again
        return function

    def lift(value: Any) -> Any:
        kind = value.aval
        if not isinstance(value, Literal) or not jnp.issubdtype(kind.dtype, jnp.floating):
            return value
        variables.append(Var(kind))
        numbers.append(np.asarray(value.val, kind.dtype))
        return variables[-1]

    equations = [step.replace(invars=list(map(lift, step.invars))) for step in old.jaxpr.eqns]
    new = seal(old.jaxpr.replace(eqns=equations, invars=[*variables, *old.jaxpr.invars]))
    computation = dataclasses.replace(new, objects=old.objects, recipe=old.recipe)
    captured = [*jax.device_put(numbers), *function.captured]
    return dataclasses.replace(function, captured=captured, computation=computation)

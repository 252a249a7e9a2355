"""From a jaxpr to a list of NumPy calls, and a rough count of the time that they take."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxcopula._runtime.interpreter import algebra, arithmetic, indexing, keys
from jaxcopula._runtime.jaxprs import num_elements

_RULES = arithmetic.RULES | indexing.RULES | algebra.RULES | keys.RULES
# Parameters that change no value, or only the type of the result, which is converted anyway.
_HINTS = {
    *("accuracy", "algorithm", "dtype", "index_dtype", "indices_are_sorted", "is_stable"),
    *("out_sharding", "precision", "sharding", "unique_indices", "unroll", "update_consts"),
    *("memory_space", "use_magma", "weak_type"),
}
# The rules take these for granted, and that any other parameter is None.
_USUAL = {"conjugate_a": False, "num_streams": 1, "pivoting": False, "sort_eigenvalues": True}

_CONTROL_FLOW = {
    "cond": {"branches", "branches_platforms"},
    "while": {"cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_carry", "num_consts", "ft_in", "ft_out"},
}
_SECONDS_A_CALL, _SECONDS_AN_ELEMENT = 4e-6, 1e-9
_CALLS_IN_A_RULE = {"gather": 20, "scatter": 30, "scatter-add": 30}
_CALLS_IN_A_RULE |= dict.fromkeys(("random_bits", "random_split", "random_fold_in"), 50)
_ELEMENTS_FOR_ONE = {"erf_inv": 20, "lgamma": 20, "regularized_incomplete_beta": 200, "sort": 40}
_ELEMENTS_FOR_ONE |= {"top_k": 80, "sinh": 10, "cosh": 10, "asinh": 10, "erf": 10, "erfc": 10}
_ASSUMED_TRIPS = 6  # of a while loop


class Unsupported(Exception):
    """A computation has an operation, an option or a type for which there is no rule."""


class _Call(NamedTuple):
    function: Callable[..., Any]
    inputs: list[int]  # slots
    outputs: list[tuple[int, np.dtype, tuple[int, ...]]]
    finished: list[int]  # slots that nothing later reads


class Program:
    """A closed jaxpr as a function from NumPy arrays to a list of them."""

    def __init__(self, closed: Any) -> None:
        jaxpr, slots = getattr(closed, "jaxpr", closed), {}
        self._blank: list[Any] = []
        self.seconds, self.num_operations = 0.0, 0

        def slot(value: Any) -> int:
            if id(value) not in slots:
                slots[id(value)] = len(self._blank)
                known = np.asarray(value.val, _dtype(value)) if isinstance(value, Literal) else None
                self._blank.append(known)
            return slots[id(value)]

        for variable, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            self._blank[slot(variable)] = to_numpy(constant, variable)
        self._inputs, self._outputs = (list(map(slot, x)) for x in (jaxpr.invars, jaxpr.outvars))
        self._calls: list[_Call] = []
        needed = set(self._outputs)
        for equation in reversed(jaxpr.eqns):
            outputs = [(slot(x), _dtype(x), getattr(x.aval, "shape", ())) for x in equation.outvars]
            if equation.effects or needed.intersection(at for at, *_ in outputs):
                inputs = list(map(slot, equation.invars))
                finished = list(set(inputs) - needed)
                self._calls.append(_Call(self._rule(equation), inputs, outputs, finished))
                needed.update(inputs)
        self._calls.reverse()

    def __call__(self, *inputs: Any) -> list[Any]:
        values = self._blank.copy()
        for at, value in zip(self._inputs, inputs, strict=True):
            values[at] = value
        for function, sources, outputs, finished in self._calls:
            result = function(*[values[at] for at in sources])
            results = result if isinstance(result, list | tuple) else [result]
            for (at, dtype, shape), made in zip(outputs, results, strict=True):
                values[at] = np.asarray(made, dtype)
                if values[at].shape != shape:
                    raise Unsupported(f"{function} gave the wrong shape")
            for at in finished:
                values[at] = None
        return [values[at] for at in self._outputs]

    def _rule(self, equation: JaxprEqn) -> Callable[..., Any]:
        name, parameters = equation.primitive.name, equation.params
        if name in _RULES:
            # The scatters that add or take a maximum say so in their names.
            known = {"update_jaxpr"} if name.startswith("scatter-") else set()
            if "impl" in parameters and parameters["impl"].name == "threefry2x32":
                known.add("impl")
            parameters = {key: value for key, value in parameters.items() if key not in known}
            self._count(equation)
            return _with_options(_RULES[name], parameters)
        if name in _CONTROL_FLOW and not parameters.keys() <= _CONTROL_FLOW[name]:
            raise Unsupported(f"a new parameter of {name}")
        if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            return self._inner(parameters["jaxpr" if name == "jit" else "call_jaxpr"])
        if name == "random_gamma":
            return self._inner(_gamma_sampler(equation))
        if name == "custom_linear_solve":
            lengths, solve = parameters["const_lengths"], self._inner(parameters["jaxprs"].solve)
            first = lengths.matvec + lengths.vecmat
            return lambda *x: solve(*x[first : first + lengths.solve], *x[sum(lengths) :])
        if name == "platform_index":
            chosen = [names is None or "cpu" in names for names in parameters["platforms"]]
            return lambda: chosen.index(True)
        if name == "cond":
            branches = [self._inner(branch) for branch in parameters["branches"]]
            return lambda index, *x: branches[min(max(index, 0), len(branches) - 1)](*x)
        if name == "while":
            test, body = (
                self._inner(parameters[f"{x}_jaxpr"], _ASSUMED_TRIPS) for x in ("cond", "body")
            )
            counts = parameters["cond_nconsts"], parameters["body_nconsts"]
            return functools.partial(_while, test, body, *counts)
        if name == "scan":
            return _scan(equation, self._inner(parameters["jaxpr"], parameters["length"]))
        raise Unsupported(name)

    def _inner(self, closed: Any, repeats: int = 1) -> "Program":
        program = Program(closed)
        self.seconds += repeats * program.seconds
        self.num_operations += program.num_operations
        return program

    def _count(self, equation: JaxprEqn) -> None:
        name, sizes = equation.primitive.name, map(num_elements, equation.invars + equation.outvars)
        calls = _CALLS_IN_A_RULE.get(name, 1)
        elements = _ELEMENTS_FOR_ONE.get(name, calls) * max(sizes)
        self.seconds += calls * _SECONDS_A_CALL + elements * _SECONDS_AN_ELEMENT
        self.num_operations += calls


def to_numpy(value: Any, variable: Any) -> np.ndarray:
    if _is_key(variable):
        return np.asarray(keys.pack(np.asarray(jax.random.key_data(value))))
    return np.asarray(value, _dtype(variable))


def to_jax(values: Sequence[np.ndarray], variables: Sequence[Any]) -> list[jax.Array]:
    def plain(value: np.ndarray, variable: Any) -> Any:
        if variable.aval.weak_type:
            return value.item()
        # A view of the caller's NumPy array must not become the buffer of a result.
        return keys.unpack(value) if _is_key(variable) else value.copy()

    arrays = jax.device_put(list(map(plain, values, variables)))
    return [
        jax.random.wrap_key_data(array, impl="threefry2x32") if _is_key(variable) else array
        for array, variable in zip(arrays, variables, strict=True)
    ]


def _is_key(variable: Any) -> bool:
    return not isinstance(variable.aval.dtype, np.dtype)


def _dtype(variable: Any) -> np.dtype:
    dtype = getattr(variable.aval, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc" and dtype != np.float16:
        return dtype
    if str(dtype) == keys.KEY_TYPE and jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        return np.dtype(np.uint64)
    raise Unsupported(str(dtype))


@functools.cache
def _option_names(rule: Callable[..., Any]) -> frozenset[str]:
    is_ours = inspect.isfunction(rule) and rule.__module__.startswith(__package__)
    return frozenset(inspect.getfullargspec(rule).kwonlyargs if is_ours else ())


def _with_options(rule: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    names = _option_names(rule)
    unknown = [x for x in parameters.keys() - names - _HINTS if parameters[x] != _USUAL.get(x)]
    if unknown or not names <= parameters.keys():
        raise Unsupported(", ".join(unknown or names))
    return functools.partial(rule, **{name: parameters[name] for name in names}) if names else rule


def _gamma_sampler(equation: JaxprEqn) -> Any:
    """JAX's own, in terms of other operations. It is private, so it may be gone in a later JAX."""
    operands: Sequence[Any] = equation.invars
    kinds = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in operands]
    try:
        private = vars(inspect.getmodule(jax.random.gamma))
        sampler = private.get("_gamma_impl_local") or private["_gamma_impl"]
        options = {"use_vmap": True, "log_space": equation.params["log_space"]}
        return jax.make_jaxpr(functools.partial(sampler, **options))(*kinds)
    except (KeyError, TypeError) as error:
        raise Unsupported(equation.primitive.name) from error


def _while(test: Program, body: Program, num_tested: int, num_fixed: int, *inputs: Any) -> Any:
    fixed, state = inputs[num_tested:][:num_fixed], list(inputs[num_tested + num_fixed :])
    # Under vmap the test gives an array, and the members that have finished keep their state.
    while (going := test(*inputs[:num_tested], *state)[0]).any():
        new = body(*fixed, *state)
        state = (
            new
            if going.all()
            else [np.where(going.T, a.T, b.T).T for a, b in zip(new, state, strict=True)]
        )
    return state


def _scan(equation: JaxprEqn, body: Program) -> Callable[..., Any]:
    """Versions of JAX describe the operands differently, but their shapes tell them apart."""
    inner, length = equation.params["jaxpr"], equation.params["length"]
    order = slice(None, None, -1 if equation.params["reverse"] else 1)

    def num_whole(variables: Sequence[Any], inner_types: Sequence[Any]) -> int:
        return sum(x.aval.ndim == y.ndim for x, y in zip(variables, inner_types, strict=True))

    num_carried = num_whole(equation.outvars, inner.out_avals)
    end = num_whole(equation.invars, inner.in_avals)

    stacked: Sequence[Any] = equation.outvars[num_carried:]

    def scan(*inputs: Any) -> list[Any]:
        fixed, state = inputs[: end - num_carried], list(inputs[end - num_carried : end])
        stacks = [np.empty(x.aval.shape, _dtype(x)) for x in stacked]
        for index in range(length)[order]:
            results = body(*fixed, *state, *(x[index, ...] for x in inputs[end:]))
            state = results[:num_carried]
            for stack, row in zip(stacks, results[num_carried:], strict=True):
                stack[index] = row
        return state + stacks

    return scan

"""A prior's sampler as a function of standard normal noise.

A prior is known only by its sampler, so no Markov chain can move in it. But one can move in the
random numbers that the sampler uses, whose density is known, and in which every hierarchy is
non-centred. Whatever has no rule here, such as the numbers drawn inside a `scan`, still comes from
the seed. So the draws are the prior's in any case.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxcopula._runtime.jaxprs import Step, uses
from jaxcopula._runtime.tracing.frozen import Frozen
from jaxcopula._runtime.tracing.rewriting import CALLS, as_usual, body_of, run_with

_ATTEMPTS = 3  # of a rejection sampler


class Block(NamedTuple):
    """One array of noise."""

    shape: tuple[int, ...]
    spacing: float = 0.0  # of the uniform numbers that it becomes, if it does


def blocks_of(sampler: Frozen) -> list[Block]:
    """List the arrays of noise that a sampler takes, in order."""
    blocks = []

    def record(block: Block) -> Array:
        blocks.append(block)
        return jnp.zeros(block.shape)

    jax.eval_shape(functools.partial(_sample, record, sampler), np.uint32(0))
    return blocks


def from_noise(sampler: Frozen, seed: Array, noise: Sequence[Array]) -> Any:
    """Return the position that a seed and an array for each block stand for."""
    arrays = iter(noise)
    return _sample(lambda _: next(arrays), sampler, seed)


def _sample(take: Callable[[Block], Array], sampler: Frozen, seed: Array) -> Any:
    traced = jax.make_jaxpr(sampler)(seed)
    return sampler.outputs.unflatten(
        run_with(functools.partial(_rule, take, False), traced, [seed])
    )


def _rule(take: Callable[[Block], Array], is_uniform: bool, step: Step, inputs: list[Any]) -> Any:
    parameters = step.equation.params
    kind: Any = step.equation.outvars[0].aval if step.equation.outvars else None
    name = parameters.get("name")
    # Other uses of random bits, such as `randint`, need the low bits too.
    if step.name == "random_bits" and is_uniform and kind.dtype.itemsize >= 4:
        return [_bits(take, kind)]
    if step.name == "random_gamma":
        logs = _log_gamma(take(Block((2 * _ATTEMPTS + 1, *kind.shape))), inputs[1])
        return [(logs if parameters["log_space"] else jnp.exp(logs)).astype(kind.dtype)]
    if not any(uses(body, x) for body in step.bodies for x in ("random_bits", "random_gamma")):
        return as_usual(step, inputs)
    # Through a uniform number, a normal one would have coarse tails.
    if step.name == "jit" and name == "_normal_real":
        return [take(Block(kind.shape)).astype(kind.dtype)]
    rule = functools.partial(_rule, take, name == "_uniform")
    if step.name in CALLS:
        return run_with(rule, body_of(step), inputs)
    return as_usual(step, _first_attempts(rule, step, inputs) if step.name == "while" else inputs)


def _first_attempts(rule: Any, step: Step, inputs: list[Any]) -> list[Any]:
    """Run the first rounds of a loop on noise, and return its inputs for the rest."""
    parameters = step.equation.params
    first, second = parameters["cond_nconsts"], parameters["body_nconsts"]
    constants, state = inputs[: first + second], inputs[first + second :]
    for _ in range(_ATTEMPTS - 1):
        (goes_on,) = run_with(as_usual, parameters["cond_jaxpr"], [*constants[:first], *state])
        if np.ndim(goes_on):  # a batch of loops
            break
        after = run_with(rule, parameters["body_jaxpr"], [*constants[first:], *state])
        state = [jnp.where(goes_on, new, old) for new, old in zip(after, state, strict=True)]
    return [*constants, *state]


def _bits(take: Callable[[Block], Array], kind: Any) -> Array:
    width = 8 * kind.dtype.itemsize
    spacing = max(float(np.finfo(f"float{width}").eps), float(jnp.finfo(float).eps))
    uniforms = jnp.minimum(ndtr(take(Block(kind.shape, spacing))), 1 - spacing)
    return (uniforms * 2.0**width).astype(kind.dtype)


def _log_gamma(noise: Array, shape: Array) -> Array:
    """Draw a gamma variable of the next shape up by Marsaglia and Tsang's method, and shrink it.

    Each attempt then succeeds 95% of the time at least, so hardly any draw needs a fourth.
    """
    normals, log_uniforms = noise[:_ATTEMPTS], jnp.log(ndtr(noise[_ATTEMPTS:]))
    centre = shape + 2 / 3
    log_cubes = 3 * jnp.log1p(normals / jnp.sqrt(9 * centre))
    accepted = log_uniforms[1:] < normals**2 / 2 + centre * (log_cubes - jnp.expm1(log_cubes))
    return jnp.log(centre) + jnp.select(list(accepted), list(log_cubes)) + log_uniforms[0] / shape

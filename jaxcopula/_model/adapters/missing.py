"""NaN in the data: whether it reaches a site's density, and where.

A density that is NaN cannot be relied on to show it. NumPyro scores a NaN logit as if it were
infinite, so some rows just drop out. NaN that a mask hides, or that is imputed, is no fault.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxcopula._model.adapters.sites import Sites, SiteTarget
from jaxcopula._model.target import Target
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.eager import at_once
from jaxcopula._runtime.jaxprs import Step, every_step
from jaxcopula._runtime.precision import is_real
from jaxcopula._runtime.staging import is_concrete, lightly_compiled
from jaxcopula._runtime.tracing.frozen import Frozen, freeze, with_numbers_as_data
from jaxcopula._runtime.tracing.rewriting import CALLS, as_usual, body_of, run_with

# These can make NaN of sound data, as the logarithm does of a negative predictor.
_PARTIAL = frozenset({"acos", "acosh", "asin", "atanh", "div", "log", "log1p", "pow", "sqrt"})
_OFFSET = 0.01  # from the origin, where a model may well divide 0 by 0
_REMEDY = (
    "A predictor or an observation there is NaN, or is made NaN by a function such as a logarithm. "
    "Drop those rows from every model that you compare, or mask or impute them."
)

NAN_IN_DATA = Check(
    "nan_in_data",
    "NaN in the data reaches {num_nan_terms:,} of the density's terms, first at entry "
    "{first_nan_term} of its site, so the model has no evidence. " + _REMEDY,
    Severity.UNUSABLE,
)


def check_nans(target: Target, terms: Callable[[Sites], Sites]) -> Findings:
    """Refuse NaN that reaches a term of the density, or flag it if the data are being traced.

    `terms` maps the free values to each site's log densities, before they are summed.
    """
    if not isinstance(target, SiteTarget) or not _may_meet_nan(target.log_density.value):
        return Findings()
    layout = target.layout
    point = {x: np.full(s, _OFFSET) for x, s in zip(layout.sites, layout.shapes, strict=True)}
    program = freeze(terms, point)
    if not is_concrete(program):
        masks = [x.ravel() for x in _reach(jax.lax.stop_gradient(program), point).values()]
        counts = jnp.stack([jnp.sum(x, dtype=jnp.int32) for x in masks])
        firsts = jnp.stack([jnp.argmax(jnp.append(x, False)) for x in masks]).astype(jnp.int32)
        first = firsts[jnp.argmax(counts > 0)]
        return NAN_IN_DATA.fires(counts.any(), num_nan_terms=counts.sum(), first_nan_term=first)
    with at_once():
        reached = jax.device_get(_reached(with_numbers_as_data(program), point))
    for site, mask in reached.items():
        if mask.any():
            entries = [", ".join(map(str, index)) for index in np.argwhere(mask)[:5]]
            shown = ", ".join(f"[{x}]" for x in entries) + ", ..." * int(mask.sum() > 5)
            where = f", in {mask.sum():,} of its {mask.size:,} terms: {shown}" * bool(mask.ndim)
            raise ValueError(f"NaN in the data reaches the density of {site!r}{where}. {_REMEDY}")
    return Findings()


def _may_meet_nan(density: Frozen) -> bool:
    """Most models plainly cannot, and so nothing is compiled for them."""
    jaxpr = density.computation.jaxpr
    literals = [x.val for step in jaxpr.eqns for x in step.invars if isinstance(x, Literal)]
    if any(not is_concrete(x) or np.isnan(x).any() for x in filter(is_real, density.captured)):
        return True
    if any(np.isnan(x).any() for x in literals if isinstance(x, float) or is_real(x)):
        return True
    data, parameters = 1, 2
    marks = [parameters if is_input else data for is_input in density.input_mask]
    return any(x.merged == data and x.name in _PARTIAL for x in every_step(jaxpr, marks))


def _reach(program: Frozen, point: Sites) -> Sites:
    """Mark the terms that are not finite, and that change once the data's NaNs are filled in."""
    traced, inputs = jax.make_jaxpr(program)(point), jax.tree.leaves(point)
    moving = {id(x): x for x in inputs}  # all that depends on the parameters

    def passing_nan_on(step: Step, values: list[Any]) -> list[Any]:
        if not any(id(x) in moving for x in values):
            return as_usual(step, values)
        if step.name in CALLS:
            return run_with(passing_nan_on, body_of(step), values)
        outputs = [~jnp.isinf(*values)] if step.name == "is_finite" else as_usual(step, values)
        moving.update({id(x): x for x in outputs})
        return outputs

    def filled_in(step: Step, values: list[Any]) -> list[Any]:
        return passing_nan_on(step, [x if id(x) in moving else _filled(x) for x in values])

    actual, filled = (run_with(rule, traced, inputs) for rule in (passing_nan_on, filled_in))
    pairs = zip(actual, filled, strict=True)
    return program.outputs.unflatten(~jnp.isfinite(x) & (x != y) & ~jnp.isnan(y) for x, y in pairs)


_reached = lightly_compiled(_reach)


def _filled(value: Any) -> Any:
    """Put another of an array's entries in place of each NaN, since that is a valid value."""
    if not is_real(value) or (is_concrete(value) and not np.isnan(value).any()):
        return value
    other = jnp.nanmax(value, initial=-jnp.inf)
    return jnp.where(jnp.isnan(value), jnp.where(jnp.isfinite(other), other, 1), value)

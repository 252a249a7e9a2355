"""What each stored array is: a result's structure as JSON, and moving rows between structures.

A later version may give an `Evidence` more diagnostics or another kind of fitted density. Arrays
are matched by their place in the result, so that older rows still fit.
"""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopula._results.evidence import Evidence
from jaxcopula._runtime.arguments import is_key
from jaxcopula._runtime.checks import Check, Severity
from jaxcopula._runtime.tracing.computation import without_key_type

Layout = dict[str, Any]
Place = tuple[Any, ...]  # the keys that lead from the result to one of its parts
Rows = dict[Place, np.ndarray]

_OPTIONAL_FIELDS = ("diagnostics", "approximation")


class Slot(NamedTuple):
    """One array of a result. `evidence` is the place of the `Evidence` that holds it, if any."""

    place: Place
    dtype: np.dtype
    shape: tuple[int, ...]
    evidence: Place | None

    @property
    def field(self) -> str | None:
        return None if self.evidence is None else self.place[len(self.evidence)]

    @property
    def is_optional(self) -> bool:
        """Whether rows without it are still the same results."""
        return self.field in _OPTIONAL_FIELDS

    def fits(self, rows: np.ndarray | None) -> bool:
        if rows is None or rows.shape[1:] != self.shape:
            return False
        # NumPy stores JAX's own dtypes, such as bfloat16, as untyped bytes.
        is_raw = rows.dtype.kind == "V" and rows.dtype.itemsize == self.dtype.itemsize
        return is_raw or rows.dtype == self.dtype

    def blank(self, count: int) -> np.ndarray:
        unknown = np.nan if jnp.issubdtype(self.dtype, jnp.inexact) else 0
        return np.full((count, *self.shape), unknown, self.dtype)


def describe(result: Any) -> Layout:
    """The layout of a pytree of shapes and dtypes, with its arrays in JAX's order."""
    if isinstance(result, jax.ShapeDtypeStruct):
        kind = jax.eval_shape(without_key_type, result) if is_key(result) else result
        return {"kind": "array", "dtype": kind.dtype.name, "shape": list(kind.shape)}
    if result is None:
        return {"kind": "none", "parts": []}
    children, _ = jax.tree.flatten_with_path(result, is_leaf=lambda part: part is not result)
    parts = [[_plain_key(path[0]), describe(child)] for path, child in children]
    if isinstance(result, Evidence):
        checks = [[check.name, check.message, check.severity.value] for check in result.checks]
        labels = {"method": result.method, "parameter_names": list(result.parameter_names)}
        return {"kind": "evidence", "parts": parts, "checks": checks, **labels}
    is_sequence = type(result) in (list, tuple)
    return {"kind": type(result).__name__ if is_sequence else "dict", "parts": parts}


def slots_of(layout: Layout, place: Place = (), evidence: Place | None = None) -> Iterator[Slot]:
    if layout["kind"] == "array":
        yield Slot(place, jnp.dtype(str(layout["dtype"])), tuple(layout["shape"]), evidence)
    for key, part in layout.get("parts", ()):
        yield from slots_of(
            part, (*place, key), place if layout["kind"] == "evidence" else evidence
        )


def rebuild(layout: Layout, rows: Rows, place: Place = ()) -> Any:
    """The result from its arrays. Classes other than `Evidence` become dicts of their fields."""
    kind = layout["kind"]
    if kind in ("array", "none"):
        return rows.get(place)
    parts = {key: rebuild(part, rows, (*place, key)) for key, part in layout["parts"]}
    if kind == "evidence":
        parts["approximation"] = None
        return Evidence(
            **parts,
            method=layout["method"],
            checks=tuple(
                Check(name, text, Severity(level)) for name, text, level in layout["checks"]
            ),
            parameter_names=tuple(layout["parameter_names"]),
        )
    return {"list": list, "tuple": tuple}[kind](parts.values()) if kind != "dict" else parts


def fit_rows(
    arrays: Sequence[np.ndarray], stored_as: Layout | None, slots: Sequence[Slot]
) -> list[np.ndarray | None] | None:
    """Stored arrays for each of these slots, or None if they are another kind of result.

    An optional slot that they cannot fill is None. `stored_as` is None for format 1.
    """
    if stored_as is None:
        rows = _place_unnamed(arrays, slots)
    else:
        stored = list(slots_of(stored_as))
        rows = {slot.place: array for slot, array in zip(stored, arrays, strict=True)}
        if _required(stored) != _required(slots):
            return None
    if rows is None or not all(slot.is_optional or slot.fits(rows[slot.place]) for slot in slots):
        return None
    # A fitted density is of use only if it is whole.
    for evidence in {slot.evidence for slot in slots} - {None}:
        inside = (*(evidence or ()), "approximation")
        wanted = [slot for slot in slots if slot.place[: len(inside)] == inside]
        held = [place for place in rows if place[: len(inside)] == inside]
        if len(held) != len(wanted) or not all(slot.fits(rows.get(slot.place)) for slot in wanted):
            rows = {place: array for place, array in rows.items() if place not in held}
    return [rows[s.place].view(s.dtype) if s.fits(rows.get(s.place)) else None for s in slots]


def without_fits(result: Any, places: Collection[Place | None]) -> Any:
    """A result in which each `Evidence` at one of these places has no `approximation`."""

    def drop(path: Any, part: Any) -> Any:
        is_lost = tuple(map(_plain_key, path)) in places
        return dataclasses.replace(part, approximation=None) if is_lost else part

    return jax.tree.map_with_path(drop, result, is_leaf=lambda part: isinstance(part, Evidence))


def _required(slots: Sequence[Slot]) -> set[Place]:
    return {slot.place for slot in slots if not slot.is_optional}


def _plain_key(entry: Any) -> str | int:
    key = next((getattr(entry, n) for n in ("key", "name", "idx") if hasattr(entry, n)), entry)
    return key if type(key) in (str, int) else str(key)


def _place_unnamed(arrays: Sequence[np.ndarray], slots: Sequence[Slot]) -> Rows | None:
    """Format 1 keeps only the order of the arrays, from which their places are worked out."""
    rows: Rows = {}
    remaining = list(arrays)
    for evidence, grouped in itertools.groupby(slots, key=lambda slot: slot.evidence):
        group = list(grouped)
        count = len(group)
        if evidence is not None:  # it ends with its fingerprint, of a type that nothing else has
            count = next((at + 1 for at, x in enumerate(remaining) if group[-1].fits(x)), 0)
        if not len(_required(group)) <= count <= len(remaining):
            return None
        taken, remaining = remaining[:count], remaining[count:]
        if evidence is None or _all_fit(group, taken):
            rows |= _placed(group, taken)
        else:
            rows |= _place_older_evidence(group, taken)
    return None if remaining else rows


def _place_older_evidence(slots: list[Slot], arrays: list[np.ndarray]) -> Rows:
    *first, last = (slot for slot in slots if not slot.is_optional)
    rows = _placed([*first, last], [*arrays[: len(first)], arrays[-1]])
    between = arrays[len(first) : -1]
    known = [s for s in slots if s.field == "diagnostics" and s.place[-1] in _FORMAT_1_DIAGNOSTICS]
    if _all_fit(known, between[: len(known)]):
        rows |= _placed(known, between[: len(known)])
        fitted = [slot for slot in slots if slot.field == "approximation"]
        if _all_fit(fitted, between[len(known) :]):
            rows |= _placed(fitted, between[len(known) :])
    return rows


def _all_fit(slots: Sequence[Slot], arrays: Sequence[np.ndarray]) -> bool:
    return len(slots) == len(arrays) and all(map(Slot.fits, slots, arrays))


def _placed(slots: Sequence[Slot], arrays: Sequence[np.ndarray]) -> Rows:
    return {slot.place: array for slot, array in zip(slots, arrays, strict=True)}


# Every key that `diagnostics` could have when format 1 was written. It never changes.
_FORMAT_1_DIAGNOSTICS = frozenset(
    """
    centre_slope cluster_out_of_range coarse_dtype constant_draws constant_parameter converged
    copula_log_ratio copula_misfit degrees_of_freedom dependent_draws dependent_parameter
    draw_on_bound draws_mismatch effective_draws effective_terms empty_centre energy_gap
    energy_mismatch failed_parameter few_divergences few_effective_terms few_terms_parameter
    fitting_bias fixed_param frozen_bounds impossible_chain impossible_draw impossible_draw_index
    impossible_parameter impossible_start improper_prior integer_draws integer_parameter
    invalid_chain invalid_draw invalid_draw_index invalid_parameter invalid_start
    invalid_start_parameter last_cluster log_score_scale logdensity_error many_divergences
    mass_on_bound misfit_parameter mismatch_parameter mismatch_score mode_distance mode_on_boundary
    mode_parameter needs_draws needs_proposals no_derivatives no_gradients no_mode noisy_density
    noisy_fit not_converged not_finite not_mixed not_solved num_divergences num_draws
    num_effect_draws num_evaluations num_gradients num_moves num_nodes num_on_bound
    num_outside_support num_proposals num_reduced_runs num_saturated num_sweeps on_bound_parameter
    outside_support overlap poor_overlap positive_definite posterior_error posterior_log_ratios
    proposal_error proposal_log_ratios quadrature_not_converged repeated_chain repeated_chain_index
    reused_draws rhat rhat_parameter ridge rough_slice rounding_error saddle sampler_failed
    sampler_stuck saturated saturated_parameter scaled_likelihood skew_term skewed_slices
    slice_error slice_not_integrable slice_parameter slice_power spare_sites start_log_density
    steep_centre steep_parameter stray_cluster stray_draw stray_gap stray_row stuck_parameter
    target_error
    """.split()  # noqa: SIM905
)

"""The sub-models of any model, in which a term that is left out is held at its null.

Its parameters keep their prior and lose their effect on the likelihood, so they integrate to 1 and
every sub-model has the same shape. What stays then has its marginal prior from the full model.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcopula._model.coordinates import Coordinates, entry_names, leaf_names
from jaxcopula._model.posterior import Posterior
from jaxcopula._model.prior import prior_draws
from jaxcopula._model.target import FunctionTarget, Target, is_on_host
from jaxcopula._runtime.staging import compiled, pytree_dataclass
from jaxcopula._runtime.tracing.density import freeze_density

_Index: TypeAlias = int | slice | list[int] | np.ndarray
Entries: TypeAlias = "str | tuple[str, _Index | tuple[_Index, ...]] | list[Entries]"

_NUM_POINTS, _NUM_PRIOR_DRAWS, _MOST_ERRORS = 4, 4096, 6.0
_ROUNDINGS = 1000


@pytree_dataclass
class _SubTarget:
    whole: Target
    log_prior: Target
    nulls: Array | np.ndarray
    is_held: Array | np.ndarray

    @property
    def batch_size(self) -> int | None:
        return self.whole.batch_size

    def __call__(self, flat: Array) -> Array:
        held = jnp.where(self.is_held, self.nulls, flat).astype(flat.dtype)
        return self.whole(held) + (self.log_prior(flat) - self.log_prior(held))


class HeldAtNull:
    """Sub-models from a mapping of terms to entries of a position. The mapping is checked.

    Attributes:
        dependent: The terms whose prior is not independent of the other parameters.
        strays: The entries that no term has, of parameters that some term has a part of.
    """

    def __init__(
        self,
        posterior: Posterior,
        terms: Mapping[str, Entries],
        nulls: Mapping[str, float],
        log_prior: Callable[[object], Array] | None,
    ) -> None:
        self.names, self._posterior = tuple(map(str, terms)), posterior
        coordinates, start = posterior.coordinates, posterior.start
        position = jax.eval_shape(lambda: coordinates.constrain(start)[0])
        leaves = zip(leaf_names(position), jax.tree.leaves(position), strict=True)
        shapes = {name: leaf.shape for name, leaf in leaves}
        self._labels = np.array(entry_names(shapes, shapes.values()))
        self._entries = np.array([_marked(name, x, shapes) for name, x in terms.items()])
        if len(shared := np.flatnonzero(self._entries.sum(axis=0) > 1)):
            first, second = np.array(self.names)[self._entries[:, shared[0]]][:2].tolist()
            raise ValueError(
                f"The terms {first!r} and {second!r} both have {self._labels[shared[0]]}. Give "
                "each entry to one term."
            )
        self._values, is_free = np.zeros(len(self._labels)), ~self._entries.any(axis=0)
        for name, value in nulls.items():
            self._values[_marked("null", name, shapes)] = value
        parts = [x for x in (_marked("", name, shapes) for name in shapes) if np.any(x & ~is_free)]
        self.strays = self._labels[np.any(parts, axis=0) & is_free].tolist()

        self._log_prior = _traced_prior(posterior, log_prior)
        self._examine()

    def build(self, included: Array | np.ndarray) -> Posterior:
        is_held = (self._held & ~included[:, None]).any(axis=0)
        target = _SubTarget(self._posterior.target, self._log_prior, self._nulls, is_held)
        return dataclasses.replace(self._posterior, target=target, draws=None)

    def whole(self) -> Posterior:
        return self._posterior

    def coefficients(
        self, random: np.random.Generator, included: np.ndarray, draws: Sequence[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The terms' entries come first, under the terms' names. Random effects are left out."""
        rows = np.hstack([leaf.reshape(len(included), -1) for leaf in draws])
        rows = np.where(~included @ self._entries, self._values, rows)
        named: dict[str, np.ndarray] = {}
        for name, marked in zip(self.names, self._entries, strict=True):
            labels = [f"{name}[{level}]" for level in self._posterior.source.levels.get(name, ())]
            if len(labels) != (count := marked.sum()):
                labels = [name] if count == 1 else [f"{name}[{place}]" for place in range(count)]
            if "|" not in name:
                named |= zip(labels, rows.T[marked], strict=True)
        others = ~self._entries.any(axis=0)
        for label, column in zip(self._labels[others].tolist(), rows.T[others], strict=True):
            named[f"`{label}`" if label in named else label] = column
        return named

    def misdescribed(self, key: Array) -> str | None:
        """Name a parameter whose prior draws do not fit the log prior, by Stein's identity."""
        posterior = self._posterior
        rows = np.asarray(
            prior_draws(key, posterior.prior, posterior.coordinates, _NUM_PRIOR_DRAWS)
        )
        rows = rows[np.isfinite(rows).all(axis=1)]
        scores = np.asarray(_scores(self._log_prior, rows))
        low, centre, high = np.quantile(rows, [0.25, 0.5, 0.75], axis=0)
        # For any bounded h, the mean of h' + h * score is zero. One h sees shifts, and one scales.
        odd = np.tanh((rows - centre) / (high - low))
        even, scores = 1 - odd**2, scores * (high - low)
        terms = np.stack([even + odd * scores, even * (scores - 2 * odd)])
        errors = np.nanstd(terms, axis=1) / len(rows) ** 0.5
        misses = np.max(np.abs(np.nanmean(terms, axis=1)) / errors, axis=0)
        return posterior.coordinates.names[misses.argmax()] if misses.max() > _MOST_ERRORS else None

    def _examine(self) -> None:
        """Find each term's flat coordinates and their nulls, at a few points near the start."""
        posterior = self._posterior
        noise = np.random.default_rng(0).normal(0, 0.3, (_NUM_POINTS, len(posterior.start)))
        points = (posterior.start + noise).astype(posterior.start.dtype)
        parts = posterior.target, self._log_prior, posterior.coordinates
        found = _at_nulls(*parts, self._entries, self._values, points)
        moved, self._held, is_exact, density, prior = map(np.asarray, found)
        rounding = _ROUNDINGS * np.finfo(density.dtype).eps
        self._nulls = np.where(self._held, moved[:, 0], 0).sum(axis=0)
        self.dependent = []
        for at, name in enumerate(self.names):
            is_constant = np.allclose(moved[at][:, self._held[at]], self._nulls[self._held[at]])
            likelihood = density[at] - prior[at, :2]
            usable = np.isfinite(likelihood).all(axis=0)
            if not (is_constant and is_exact[at] and usable.any()):
                raise ValueError(
                    f"The term {name!r} cannot be held at its null: that is on or outside a bound, "
                    "or has no density, or is tied to other entries by a constraint. Give another "
                    "value in `null`. To test a variance, map the term to the effects themselves."
                )
            change = np.abs(likelihood[0] - likelihood[1]) / (1 + np.abs(density[at]).sum(axis=0))
            if np.all(change[usable] < rounding):
                raise ValueError(
                    f"Holding {name!r} at its null does not change the likelihood, so its Bayes "
                    "factor would be 1. Map it to parameters that the data depend on directly, "
                    "not to those of another's prior."
                )
            crossed = prior[at, 0] + np.roll(prior[at, 0], 1) - prior[at, 2] - prior[at, 3]
            if np.any(np.abs(crossed) > rounding * (1 + np.abs(prior[at, 0]).max())):
                self.dependent.append(name)


def _marked(term: str, entries: Entries, shapes: Mapping[str, tuple[int, ...]]) -> np.ndarray:
    """Mark a term's entries among all those of a position."""
    if isinstance(entries, list) and entries:
        return np.any([_marked(term, x, shapes) for x in entries], axis=0)
    name, index = entries if isinstance(entries, tuple) and len(entries) == 2 else (entries, ...)
    if not isinstance(name, str) or name not in shapes:
        raise ValueError(
            f"{term!r} names {name!r}, but the parameters are {list(shapes)}. Give a name, a tuple "
            "of a name and an index, or a list of those."
        )
    marks = {x: np.zeros(shape, bool) for x, shape in shapes.items()}
    try:
        marks[name][index] = True
    except IndexError:
        marks[name][...] = False
    if not marks[name].any():
        raise ValueError(
            f"The index {index!r} of the term {term!r} picks no entry of {name!r}, whose shape is "
            f"{shapes[name]}. Count from 0."
        )
    return np.concatenate(list(marks.values()), axis=None)


def _traced_prior(posterior: Posterior, given: Callable[[object], Array] | None) -> Target:
    """Return the log prior of a flat vector, with its Jacobian."""
    own = posterior.source.log_prior
    if is_on_host(posterior.target):
        raise ValueError("compare_terms needs a density that JAX can trace. Use jc.compare.")
    if "num_cutting_factors" in posterior.findings.values:
        raise ValueError(
            "A factor or Potential cuts this model's prior, so holding a term at its null would "
            "change the prior's mass. Use truncated priors, or jc.compare on separate models."
        )
    if given is None and own is None:
        raise ValueError(
            "To leave a term out of this model, its prior must be told from its likelihood. Pass "
            "log_prior, a JAX function from a position to the log density of the whole prior."
        )

    def log_prior(flat: Array) -> Array:
        position, log_jacobian = posterior.coordinates.constrain(flat)
        value = given(position) if given else own(flat)  # type: ignore[misc]
        if jnp.ndim(value):
            raise ValueError(f"log_prior must return one number, not the shape {jnp.shape(value)}.")
        return value + log_jacobian

    return FunctionTarget(freeze_density(log_prior, posterior.start))


@compiled
def _at_nulls(
    target: Target,
    log_prior: Target,
    coordinates: Coordinates,
    entries: np.ndarray,
    values: np.ndarray,
    points: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """For each term: the points at its null, the coordinates that moved, and whether that is all.

    Then come the density and the prior at the points and at those; and the prior also where pairs
    of points have swapped the term's coordinates.
    """

    def at_null(marked: Array, point: Array) -> tuple[Array, Array]:
        position, unravel = ravel_pytree(coordinates.constrain(point)[0])
        wanted = jnp.where(marked, values, position).astype(position.dtype)
        moved = coordinates.unconstrain(unravel(wanted))
        reached = ravel_pytree(coordinates.constrain(moved)[0])[0]
        return moved, jnp.allclose(reached, wanted, 1e-4, 1e-5) & jnp.isfinite(moved).all()

    def of_term(marked: Array) -> tuple[Array, Array, Array, Array, Array]:
        moved, is_exact = jax.vmap(at_null, (None, 0))(marked, points)
        held, others = ~jnp.isclose(moved, points, 1e-4, 1e-4).all(axis=0), jnp.roll(points, 1, 0)
        swapped = jnp.where(held, others, points), jnp.where(held, points, others)
        rows = jnp.stack([points, moved, *swapped])
        density = jax.vmap(jax.vmap(target))(rows[:2])
        return moved, held, is_exact.all(), density, jax.vmap(jax.vmap(log_prior))(rows)

    return jax.lax.map(of_term, entries)


@compiled
def _scores(log_prior: Target, rows: np.ndarray) -> Array:
    return jax.lax.map(jax.grad(log_prior), rows)

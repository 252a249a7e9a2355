"""The first rungs: climb from the prior, put a heavy-tailed fit on each peak, and weigh it.

The algorithms hold no density, so their stages compile once for every model of a size. The density
is called from here: on the host between those stages, or inside `jit` from their loops.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._algorithms import climb, importance, peaks
from jaxcopula._algorithms.frame import Frame
from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Check, Severity
from jaxcopula._runtime.random import normals, uniforms
from jaxcopula._runtime.staging import compiled
from jaxcopula._sampling.bridge.verdict import Verdict
from jaxcopula._structure.funnels.collapsed import Collapsed
from jaxcopula._structure.funnels.drawn import drawn_integrals
from jaxcopula._structure.modes.unvisited import UNFINISHED_SEARCH

_NUM_KEPT, _FEWEST_HITS = 64, 3  # draws; and climbs that must reach each peak
_FEWEST_STEPS, _STEPS_A_PARAMETER = 50, 3  # the most that a climb may take
_MOST_SURPRISE = 3.0  # in log f - log q - log Z; a fit that is close has about 1 at its peak
_APART, _LEAST_SHARE = 0.99, 0.02  # shares: of the fit at a peak, and of the evidence

WEIGHED = Check(
    "weighed",
    "The estimate is from importance sampling around the peaks that {num_starts} climbs reached.",
    Severity.NOTE,
)
UNEVEN_FIT = Check(
    "uneven_fit",
    "The plan's fit does not cover this posterior: a few points carry much of the estimate, or a "
    "climb reached mass that the fit lacks. The estimate may be too low. Call jc.evidence on it "
    "without the plan.",
)


class Rung(NamedTuple):
    """How much work is done."""

    num_starts: int
    num_peaks: int  # and waypoints, that may be kept
    num_blocks: int  # in a round
    num_fitting: int  # rounds that do not count
    max_rounds: int
    num_latent_pairs: int  # for each point, if there are latent variables that are not normal
    goal: float = 0.0  # for the standard error


def weigh(key: Array, target: Target, prior_rows: Any, rung: Rung) -> tuple[Verdict, Array]:
    """Also return a few draws. If the target is collapsed, `prior_rows` lack the latent columns."""
    dimension, dtype = prior_rows.shape[1], prior_rows.dtype
    frame, climbs, asked = _begin_climbs(prior_rows, rung.num_starts)

    def step(state: tuple[Any, climb.Climb, Array]) -> tuple[Any, climb.Climb, Array]:
        return _climbed(frame, state[1], *evaluate_rows(target, state[2], True))

    climbs = loops.repeat_while(lambda x: x[0], step, (True, climbs, asked))[1]
    found, asked = _distinct(frame, climbs, rung.num_peaks)
    gradients = evaluate_rows(target, asked, True)[1]
    size = len(target.hierarchy.undo) if isinstance(target, Collapsed) else dimension
    begun = _begin_weighing(frame, found, gradients, size)

    def one_round(carried: tuple[Any, importance.Weighing, Array]) -> Any:
        state = carried[1]
        number = 2 * loops.arrays_for(state.num_rounds).asarray(state.num_rounds)
        shifts = uniforms(key, number, (rung.num_blocks, dimension + 1), dtype)
        inner, terms, points = _asked(frame, state.fitted, shifts)
        if isinstance(target, Collapsed):
            shape = 1 if target.is_normal else rung.num_latent_pairs, size - dimension, len(points)
            values, points = drawn_integrals(target, points, normals(key, number + 1, shape, dtype))
        else:
            values = evaluate_rows(target, points, False)[0]
        return _weighed(frame, state, inner, terms, values, points, rung)

    _, state, draws = loops.repeat_while(lambda x: x[0], one_round, (True, *begun))
    return _concluded(climbs, found, state, rung), draws


@compiled(static_argnames="count")
def _begin_climbs(rows: Array, count: int) -> tuple[Frame, climb.Climb, Array]:
    frame = Frame.around(rows)
    starts = frame.inward(rows[:count])
    return frame, climb.begin(starts), frame.outward(starts)


@compiled
def _climbed(
    frame: Frame, state: climb.Climb, values: Array, gradients: Array
) -> tuple[Array, climb.Climb, Array]:
    inner = state.asked
    state = climb.tell(state, frame.values(inner, values), frame.gradients(inner, gradients))
    max_steps = _FEWEST_STEPS + _STEPS_A_PARAMETER * inner.shape[1]
    return climb.goes_on(state, max_steps), state, frame.outward(state.asked)


@compiled(static_argnames="count")
def _distinct(frame: Frame, climbs: climb.Climb, count: int) -> tuple[peaks.Peaks, Array]:
    found = peaks.distinct(climbs, count)
    return found, frame.outward(peaks.ask(found))


@compiled(static_argnames="size")
def _begin_weighing(
    frame: Frame, found: peaks.Peaks, gradients: Array, size: int
) -> tuple[importance.Weighing, Array]:
    covariances = peaks.covariances(found, frame.gradients(peaks.ask(found), gradients))
    mixture = importance.at_peaks(found.points, found.heights, covariances)
    return importance.begin(mixture), jnp.zeros((_NUM_KEPT, size), gradients.dtype)


@compiled
def _asked(frame: Frame, mixture: importance.Mixture, shifts: Array) -> tuple[Array, Array, Array]:
    inner = importance.ask(mixture, shifts)
    return inner, importance.log_terms(mixture, inner), frame.outward(inner)


@compiled
def _weighed(
    frame: Frame,
    state: importance.Weighing,
    inner: Array,
    terms: Array,
    values: Array,
    points: Array,
    rung: Rung,
) -> tuple[Array, importance.Weighing, Array]:
    counts = state.num_rounds >= rung.num_fitting
    state, weights = importance.tell(state, inner, terms, frame.values(inner, values), counts)
    _, error, is_even = importance.estimate(state)
    goes_on = ~(is_even & (error <= rung.goal)) & (state.num_rounds < rung.max_rounds)
    lots = (jnp.arange(_NUM_KEPT, dtype=weights.dtype) + 0.5) / _NUM_KEPT
    chosen = jnp.sum(lots[:, None] > jnp.cumsum(weights)[:-1], axis=1)
    return goes_on, state, points[chosen]


@compiled
def _concluded(
    climbs: climb.Climb, found: peaks.Peaks, state: importance.Weighing, rung: Rung
) -> Verdict:
    """Audit the fit at the climbs' ends and waypoints, which owe nothing to its own points."""
    log_evidence, error, is_even = importance.estimate(state)
    spots = peaks.landmarks(climbs)[0]
    terms = importance.log_terms(state.fitted, jnp.concatenate([found.points, spots.point]))
    at_peaks, at_spots = jnp.split(terms, [len(found.points)], axis=1)
    surprise = jnp.max(spots.height - jax.nn.logsumexp(at_spots, axis=0)) - log_evidence
    # Peaks that were hardly reached say that others were not reached at all (Good, 1953).
    is_apart = jnp.diagonal(jax.nn.softmax(at_peaks, axis=0)) > _APART
    matters = is_apart & (found.hits > 0) & (state.counts > _LEAST_SHARE * jnp.sum(state.counts))
    fewest_hits = jnp.min(jnp.where(matters, found.hits, len(climbs.asked)))

    num_starts = len(climbs.asked)
    num_gradients = num_starts * climbs.num_steps[0] + 2 * found.points.size
    num_proposals = state.num_rounds * rung.num_blocks * importance.BLOCK
    findings = (
        WEIGHED.fires(
            jnp.bool_(True),
            num_starts=jnp.int32(num_starts),
            num_proposals=num_proposals,
        )
        | UNEVEN_FIT.fires(~(is_even & (surprise < _MOST_SURPRISE)))
        | UNFINISHED_SEARCH.fires(fewest_hits < _FEWEST_HITS, fewest_hits=fewest_hits)
    )
    return Verdict(log_evidence, error, findings, num_gradients + num_proposals, num_gradients)

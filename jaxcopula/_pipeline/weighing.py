"""The first rungs: climb from the prior, put a heavy-tailed fit on each peak, and weigh it.

The algorithms hold no density, so their stages compile once for every model of a size. The density
is called from here: on the host between those stages, or inside `jit` from their loops.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopula._algorithms import climb, importance, peaks
from jaxcopula._algorithms.frame import Frame
from jaxcopula._algorithms.roots import diagonals
from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._runtime import loops
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.random import uniforms
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._sampling.bridge.verdict import Verdict, plotted
from jaxcopula._sampling.tempering.smc import NUM_RUNS
from jaxcopula._structure.funnels.collapsed import Collapsed
from jaxcopula._structure.funnels.drawn import drawn_integrals, normals_needed
from jaxcopula._structure.modes.unvisited import UNFINISHED_SEARCH

_FEWEST_HITS = 3  # climbs that must reach each peak
_FEWEST_STEPS, _STEPS_A_PARAMETER = 50, 3  # the most that a climb may take
_FIRST_RADIUS, _STRAGGLERS = 0.3, 0.25
_MOST_SURPRISE = 3.0  # in log f - log q - log Z; a fit that is close has about 1 at its peak
_APART, _LEAST_SHARE = 0.99, 0.02  # shares: of the fit at a peak, and of the evidence
_HOPELESS = 8.0  # times the rounds that are allowed, which the error so far would call for

WEIGHED = Check(
    "weighed",
    "The estimate is from importance sampling around the peaks that climbing reached.",
    Severity.NOTE,
)
UNEVEN_FIT = Check(
    "uneven_fit",
    "The quick fit does not cover this posterior: a few points carry much of the estimate, or a "
    "climb reached mass that the fit lacks. The estimate may be too low. Call jc.evidence on this "
    "posterior alone, with no plan.",
)


class Weighed(NamedTuple):
    verdict: Verdict
    draws: Array  # (run, draw, dimension), of the whole posterior
    chains: Array  # the same, of the density that was weighed
    num_evaluations: Array
    num_gradients: Array


class Rung(NamedTuple):
    """How much work is done."""

    num_starts: int
    num_peaks: int  # and waypoints, that may be kept
    block_size: int
    num_blocks: int  # in a round
    num_fitting: int  # rounds that do not count
    max_rounds: int
    num_latent_pairs: int  # for each point, if there are latent variables that are not normal
    goal: float = 0.0  # for the standard error
    # Over the mean weight. A heavy tail leaves a bias of about 0.01, beyond a small error.
    heaviest_weight: float = np.inf

    def weigh(self, key: Array, target: Target, prior_rows: Array) -> Weighed:
        """If the target is collapsed, `prior_rows` lack the latent columns."""

        def step(state: _Climbing) -> _Climbing:
            return _climbed(frame, state, *evaluate_rows(target, state.asked, True))

        def one_round(state: _Weighing) -> _Weighing:
            shape = self.num_blocks, self.block_size, num_normals
            inner, terms, points, normals = _asked(key, frame, state.sums, shape)
            if isinstance(target, Collapsed):
                values, points = drawn_integrals(target, points, normals)
            else:
                values = evaluate_rows(target, points, False)[0]
            return _weighed(frame, state, inner, terms, values, points, self)

        frame, climbs = _begin_climbs(prior_rows, self.num_starts)
        climbs = loops.repeat_while(lambda state: state.goes_on, step, climbs)
        found, asked = _distinct(frame, climbs, self.num_peaks)
        shared, size, num_normals = np.arange(prior_rows.shape[1]), prior_rows.shape[1], 0
        if isinstance(target, Collapsed):
            shared, size = target.hierarchy.shared, len(target.hierarchy.undo)
            num_normals = normals_needed(target, self.num_latent_pairs)
        gradients = evaluate_rows(target, asked, True)[1]
        state = _begin_weighing(frame, found, gradients, self.block_size, size)
        state = loops.repeat_while(lambda state: state.goes_on, one_round, state)
        return _concluded(climbs, found, state, shared, self)


class _Climbing(NamedTuple):
    goes_on: Array
    asked: Array
    state: climb.Climb
    waypoints: peaks.Spot


class _Weighing(NamedTuple):
    goes_on: Array
    sums: importance.Weighing
    points: Array  # the latest, from as many blocks as any estimate has
    log_ratios: Array


@lightly_compiled(static_argnames="count")
def _begin_climbs(rows: Array, count: int) -> tuple[Frame, _Climbing]:
    frame = Frame.around(rows)
    state = climb.begin(frame.inward(rows[:count]), climb.FullMemory, _FIRST_RADIUS)
    return frame, _Climbing(jnp.bool_(True), frame.outward(state.asked), state, peaks.spots(state))


@lightly_compiled
def _climbed(frame: Frame, old: _Climbing, values: Array, gradients: Array) -> _Climbing:
    inner = old.state.asked
    state = climb.tell(old.state, frame.values(inner, values), frame.gradients(inner, gradients))
    goes_on = climb.goes_on(state, _FEWEST_STEPS + _STEPS_A_PARAMETER * inner.shape[1], _STRAGGLERS)
    return _Climbing(goes_on, frame.outward(state.asked), state, peaks.passed(old.waypoints, state))


@lightly_compiled(static_argnames="count")
def _distinct(frame: Frame, climbs: _Climbing, count: int) -> tuple[peaks.Peaks, Array]:
    found = peaks.distinct(climbs.state, climbs.waypoints, count)
    return found, frame.outward(peaks.ask(found))


@lightly_compiled(static_argnames=("block_size", "size"))
def _begin_weighing(
    frame: Frame, found: peaks.Peaks, gradients: Array, block_size: int, size: int
) -> _Weighing:
    covariances = peaks.covariances(found, frame.gradients(peaks.ask(found), gradients))
    sums = importance.begin(importance.at_peaks(found.points, found.heights, covariances))
    points = jnp.zeros((importance.FEWEST_BLOCKS * block_size, size), gradients.dtype)
    return _Weighing(jnp.bool_(True), sums, points, points[:, 0] - jnp.inf)


@lightly_compiled(static_argnames="shape")
def _asked(
    key: Array, frame: Frame, sums: importance.Weighing, shape: tuple[int, int, int]
) -> tuple[Array, Array, Array, Array]:
    """Also return normals for any latent variables, in the (block, point, normal) `shape`."""
    (num_blocks, block_size, count), width = shape, len(frame.centre) + 1
    shifts = uniforms(key, sums.num_rounds, (num_blocks, width + count), frame.centre.dtype)
    inner = importance.ask(sums.fitted, shifts[:, :width], block_size)
    lots = importance.shifted(shifts[:, width:], block_size) if count else inner[:, :0]
    normals = importance.normal_scores(lots)
    return inner, importance.log_terms(sums.fitted, inner), frame.outward(inner), normals


@lightly_compiled
def _weighed(
    frame: Frame,
    old: _Weighing,
    inner: Array,
    terms: Array,
    values: Array,
    points: Array,
    rung: Rung,
) -> _Weighing:
    counts = old.sums.num_rounds >= rung.num_fitting
    values = frame.values(inner, values).reshape(-1, len(old.points) // importance.FEWEST_BLOCKS)
    sums, log_ratios = importance.tell(old.sums, inner, terms, values, counts)
    _, error, is_even = importance.estimate(sums)
    needed = (sums.num_rounds - rung.num_fitting) * (error / rung.goal) ** 2
    is_judged = sums.num_blocks >= 2 * importance.FEWEST_BLOCKS
    is_hopeless = is_judged & ~(needed < _HOPELESS * rung.max_rounds)
    is_hopeless |= _is_heavy(sums, rung)
    is_done = (is_even & (error <= rung.goal)) | (sums.num_rounds >= rung.max_rounds)

    def latest(kept: Array, new: Array) -> Array:
        place = old.sums.num_rounds * len(new) % len(kept)
        return jax.lax.dynamic_update_slice_in_dim(kept, new[: len(kept)], place, axis=0)

    kept = latest(old.points, points), latest(old.log_ratios, log_ratios)
    return _Weighing(~(is_done | is_hopeless), sums, *kept)


def _is_heavy(sums: importance.Weighing, rung: Rung) -> Array:
    mean = sums.total / (sums.num_blocks * rung.block_size)
    return sums.heaviest / mean > rung.heaviest_weight


@lightly_compiled
def _concluded(
    climbs: _Climbing, found: peaks.Peaks, state: _Weighing, shared: Array, rung: Rung
) -> Weighed:
    """Audit the fit at the climbs' ends and waypoints, which owe nothing to its own points."""
    sums, num_starts = state.sums, len(climbs.asked)
    log_evidence, error, is_even = importance.estimate(sums)
    spots = peaks.landmarks(climbs.state, climbs.waypoints)[0]
    terms = importance.log_terms(sums.fitted, jnp.concatenate([found.points, spots.point]))
    at_peaks, at_spots = jnp.split(terms, [len(found.points)], axis=1)
    surprise = jnp.max(spots.height - jax.nn.logsumexp(at_spots, axis=0)) - log_evidence
    # Peaks that were hardly reached say that others were not reached at all (Good, 1953).
    is_apart = diagonals(jax.nn.softmax(at_peaks, axis=0)) > _APART
    matters = is_apart & (found.hits > 0) & (sums.counts > _LEAST_SHARE * jnp.sum(sums.counts))
    fewest_hits = jnp.min(jnp.where(matters, found.hits, num_starts))

    chosen, effective = importance.resample(state.log_ratios)
    ratios, num_proposals = (
        state.log_ratios - log_evidence,
        sums.num_rounds * rung.num_blocks * rung.block_size,
    )
    findings = (
        WEIGHED.fires(jnp.bool_(True), num_starts=jnp.int32(num_starts))
        | UNEVEN_FIT.fires(~(is_even & (surprise < _MOST_SURPRISE)) | _is_heavy(sums, rung))
        | UNFINISHED_SEARCH.fires(fewest_hits < _FEWEST_HITS, fewest_hits=fewest_hits)
        | Findings({"num_proposals": num_proposals, "effective_draws": effective})
        | Findings({"proposal_error": error, "posterior_error": jnp.zeros_like(error)})
        | plotted(ratios[chosen], ratios)
    )
    draws = state.points[chosen].reshape(NUM_RUNS, -1, state.points.shape[1])
    spent = num_starts * climbs.state.num_steps[0] + 2 * found.points.size
    verdict = Verdict(log_evidence, error, findings)
    return Weighed(verdict, draws, draws[..., shared], spent + num_proposals, spent)

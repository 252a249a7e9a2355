"""The evidence of other densities, from the draws of one that was sampled.

Draws are reweighted to a near density, and tempered to a far one. Either way they then take the
place of a user's draws in a plain call, and face all of its checks.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcopula._model.posterior import Posterior
from jaxcopula._model.target import Target, evaluate_rows
from jaxcopula._pipeline.estimate import Estimate
from jaxcopula._pipeline.planning.planner import Planner
from jaxcopula._pipeline.planning.remedies import best_attempt
from jaxcopula._pipeline.planning.reweighting import reweigh
from jaxcopula._pipeline.planning.tempered_draws import temper_from
from jaxcopula._pipeline.strategy import Options
from jaxcopula._proposals.family import Evaluated, Family, Fit, misfit
from jaxcopula._proposals.halves import rows_by_half
from jaxcopula._results.text import LARGE_ERROR
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.random import folded_in

_AMPLE_PRECISION = 0.004  # a prior moves the evidence by far more than this
_MOST_FITS_TRIED = 8

REWEIGHTED = Check(
    "reweighted",
    "The draws were reweighted from those of another model, which leaves {effective_share:.0%} of "
    "their worth.",
    Severity.NOTE,
)
CARRIED = Check(
    "carried",
    "The draws of another model were too far off to reweight, so new ones were tempered from them.",
    Severity.NOTE,
)


class _Fitted(NamedTuple):
    """A family of one density, which has not seen the held-out draws of any alternative."""

    earlier: Fit
    description: str

    def fit(self, target: Target, draws: Evaluated) -> Fit:
        rows, values = (np.asarray(rows_by_half(np.asarray(x), 2)) for x in draws[:2])
        ratios = [values[i] - x.log_prob(rows[i]) for i, x in enumerate(self.earlier.samplers)]
        return self.earlier._replace(ratios=tuple(ratios), num_gradients=0)


class Alternatives:
    def __init__(self, base: Posterior, options: Options) -> None:
        assert base.draws is not None
        self._base, self._options = base, options
        self._known: list[tuple[Family, float]] = []
        rows = np.asarray(base.draws).reshape(-1, len(base.start))
        self._log_densities = evaluate_rows(base.target, rows, False)[0]
        if not np.isfinite(self._log_densities).all():
            raise ValueError(
                "The sampled model's log density is not finite at some of its own draws. "
                "jc.evidence(key, posterior) says which."
            )

    def estimate(self, key: Array, other: Posterior) -> Estimate:
        if other.draws is not None:
            return best_attempt(Planner(key, other, self._options)).result
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        seen = reweigh(rng, self._base, self._log_densities, other)
        if seen.is_near:
            note = REWEIGHTED.fires(np.True_, effective_share=seen.effective_share)
            result = self._from_draws(key, other, seen.resampled(), note)
            if result.verdict.findings.is_reliable() and result.verdict.std_error < 2 * LARGE_ERROR:
                return result
        made = temper_from(folded_in(key, 2**31 - 20), other, seen)
        result = self._from_draws(key, other, made.chains, CARRIED.fires(np.True_))
        result = result._replace(cost=result.cost.plus(made.num_gradients, made.num_gradients))
        if result.draws is not None:  # these draws have been replaced in their turn
            return result
        verdict = result.verdict._replace(findings=result.verdict.findings | made.findings)
        return result._replace(verdict=verdict, draws=made.chains)

    def _from_draws(self, key: Array, other: Posterior, draws: Any, note: Findings) -> Estimate:
        findings = other.findings | _faults(self._base) | note
        posterior = dataclasses.replace(other, draws=draws, findings=findings)
        known = self._known[::-1][:_MOST_FITS_TRIED]
        planner = Planner(key, posterior, self._options, known=known, ample_error=_AMPLE_PRECISION)
        strategy, result, _ = best_attempt(planner)
        if strategy.tempering is None and not isinstance(strategy.family, _Fitted | None):
            fit = planner.fit_of(strategy)
            self._known.append((_Fitted(fit, strategy.family.description), misfit(fit)))
        return result._replace(reweighted=draws)


def _faults(base: Posterior) -> Findings:
    """What is wrong with the sampler's draws is likely to trouble any that start from them."""
    found = base.findings
    checks = [x for x in found.checks if x.severity is Severity.DOUBTFUL and found.values[x.name]]
    others = {check.name for check in found.checks} - {check.name for check in checks}
    values = {name: x for name, x in found.values.items() if name not in others}
    return Findings(values, tuple(checks)) if checks else Findings()

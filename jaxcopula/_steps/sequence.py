"""The steps of `evidence` for given draws, in order: look, fit, bridge, anneal, and include."""

from collections.abc import Callable

import jax
from jax import Array

from jaxcopula._posterior.posterior import Posterior
from jaxcopula._steps.anneal import refine
from jaxcopula._steps.apart import separate_groups, summed_over
from jaxcopula._steps.bridge import bridge
from jaxcopula._steps.budget import Budget
from jaxcopula._steps.explore import Outcome
from jaxcopula._steps.fit import Fit, compile_flows_ahead, fit_density
from jaxcopula._steps.look import look
from jaxcopula._steps.missed import include_missed

Fitter = Callable[[Posterior, Array, int], Fit]


def from_chains(
    key: Array, posterior: Posterior, budget: Budget, fitter: Fitter = fit_density
) -> Outcome:
    """`fitter` may offer an earlier fit, which has not seen the first fold of these draws."""
    assert posterior.draws is not None
    compile_flows_ahead(posterior.draws)
    sights = look(key, posterior, budget.max_search)
    if budget.may_temper and (groups := separate_groups(sights)):

        def of_group(number: int, group: Posterior) -> Outcome:
            searched = sights.num_evaluations * (number == 0)
            own_key = jax.random.fold_in(key, 2**30 + number)
            return _bridged(own_key, group, budget, searched, fit_density)

        plain = summed_over(groups, sights.posterior, of_group)
    else:
        if "empty_chain" in sights.findings.values:  # the folds have changed
            fitter = fit_density
        plain = _bridged(key, sights.posterior, budget, sights.num_evaluations, fitter)
    return include_missed(key, sights, plain, budget)


def _bridged(
    key: Array, posterior: Posterior, budget: Budget, num_searched: int, fitter: Fitter
) -> Outcome:
    target, draws = posterior.target, posterior.draws
    assert draws is not None
    fit = fitter(posterior, draws, budget.probes_after(num_searched)).counting(num_searched)
    verdict = bridge(key, target, draws, fit, budget.after(fit.num_probes, num_searched))
    return Outcome(refine(key, target, draws, fit, verdict, budget), fit.density)

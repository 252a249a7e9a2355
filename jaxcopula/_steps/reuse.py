"""Scoring a density that was fitted to one posterior on the draws of another."""

from typing import Any

import numpy as np

from jaxcopula._bridge.folds import fold_rows
from jaxcopula._checks import Findings
from jaxcopula._fitting.training import FlowFit, log_probs
from jaxcopula._fitting.whitening import log_ratios
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._steps.families import misfit
from jaxcopula._steps.fit import NO_GRADIENTS, Fit, fit_density
from jaxcopula._structure.probe import Probe

_MOST_EXTRA_MISFIT = 0.4  # in the variance of log f - log q, beyond the fit's own
_MOST_TRIED = 8


class Fits:
    """The fits so far. It is called like `fit_density`, and fits again only if none is close."""

    def __init__(self) -> None:
        self._known: list[Fit] = []

    def __call__(self, posterior: Posterior, draws: Any, max_probes: int) -> Fit:
        if self._known:
            values = _log_densities(posterior, draws)
            for known in self._known[::-1][:_MOST_TRIED]:
                fit = _rescored(known, np.asarray(draws), values)
                if misfit(fit.best) < misfit(known.best) + _MOST_EXTRA_MISFIT:
                    return fit
        self._known.append(fit_density(posterior, draws, max_probes))
        return self._known[-1]


def only(fit: Fit, posterior: Posterior, draws: Any, max_probes: int) -> Fit:
    """This fit, however far off it is."""
    return _rescored(fit, np.asarray(draws), _log_densities(posterior, draws))


def _log_densities(posterior: Posterior, draws: Any) -> np.ndarray:
    rows = np.asarray(draws).reshape(-1, draws.shape[-1])
    return Probe(posterior.target).log_densities(rows).reshape(draws.shape[:2])


@np.errstate(all="ignore")
def _rescored(fit: Fit, draws: np.ndarray, log_densities: np.ndarray) -> Fit:
    rows, values = (np.asarray(fold_rows(x, 2)) for x in (draws, log_densities))

    def on_fold(index: int, flow: FlowFit) -> FlowFit:
        spare = len(flow.network.frame.centre) - draws.shape[-1]
        log_q = log_probs(flow.network, np.pad(rows[index], ((0, 0), (0, spare))))
        return flow._replace(held_out_ratios=values[index] - log_q)

    flows = tuple(on_fold(*pair) for pair in enumerate(fit.flows))
    ratios = flows[0].held_out_ratios if flows else log_ratios(fit.density, rows[0], values[0])
    lacking = fit.findings.values[NO_GRADIENTS.name]
    findings: Findings = fit.findings | NO_GRADIENTS.fires(lacking, num_gradients=np.int32(0))
    return Fit(fit.best._replace(ratios=ratios), flows, log_densities, findings)

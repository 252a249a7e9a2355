"""Chains in far-apart modes of a large posterior, or one without gradients: each on its own."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import device_put
from scipy import special
from scipy.sparse import csgraph

from jaxcopula._bridge.verdict import Verdict
from jaxcopula._checks import Check, Severity
from jaxcopula._modes.news import LEAST_LOG_SHARE
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.screening import draws_needed
from jaxcopula._steps.explore import Outcome
from jaxcopula._steps.look import Sights

_FAR_APART = 12.0  # deviations, so that no proposal for one group reaches another's mode


def separate_groups(sights: Sights) -> list[np.ndarray]:
    """The indices of the chains in each mode, or nothing if they are not to be taken apart."""
    if sights.lookout is None or (sights.scouting and sights.scouting.peaks):
        return []
    chains = np.asarray(sights.posterior.draws)
    _, length, dimension = chains.shape
    thinned = chains[:, :: max(1, length // 100)]
    means, spreads = np.mean(thinned, axis=1), np.std(thinned, axis=1)
    linked = [
        np.all(np.abs(means - mean) <= _FAR_APART * np.maximum(spreads, spread), axis=1)
        for mean, spread in zip(means, spreads, strict=True)
    ]
    count, labels = csgraph.connected_components(np.array(linked), directed=False)
    if count == 1 or np.bincount(labels).min() * length < draws_needed(dimension):
        return []
    return [np.flatnonzero(labels == label) for label in range(count)]


def summed_over(
    groups: list[np.ndarray], posterior: Posterior, estimate: Callable[[int, Posterior], Outcome]
) -> Outcome:
    """The sum of the groups' evidences, with the findings of the weakest that counts."""
    chains = np.asarray(posterior.draws)
    outcomes = [
        estimate(number, dataclasses.replace(posterior, draws=device_put(chains[group])))
        for number, group in enumerate(groups)
    ]
    verdicts = [outcome.verdict for outcome in outcomes]
    logs, errors = (np.array([verdict[field] for verdict in verdicts]) for field in (0, 1))
    shares = special.softmax(logs)
    # A doubtful estimate of a light mode may be far too low.
    counts = np.log(shares + 1e-300) > 3 * LEAST_LOG_SHARE
    doubtful = counts & ~np.array([verdict.findings.is_reliable() for verdict in verdicts])
    shown = int(np.argmax(shares + doubtful))
    costs = {
        name: sum(verdict.findings.values[name] for verdict in verdicts)
        for name in ("num_draws", "num_evaluations", "num_gradients")
    }
    listed = "; ".join(
        f"chain{'s' * (len(group) > 1)} {', '.join(map(str, group))}: {share:.1%}"
        for group, share in zip(groups, shares, strict=True)
    )
    text = (
        f"The chains sit in {len(groups)} separate modes, whose evidences were added. Weigh your "
        f"other summaries by the modes' shares of the posterior ({listed})."
    )
    findings = Check.literal("summed_modes", text, Severity.CAUTION).fires(np.True_, **costs)
    total = np.array([special.logsumexp(logs), np.linalg.norm(shares * errors)], chains.dtype)
    verdict = Verdict(
        device_put(total[0]), device_put(total[1]), verdicts[shown].findings | findings
    )
    return Outcome(verdict, outcomes[int(np.argmax(shares))].density)

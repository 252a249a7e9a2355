"""Chains that no one strategy could serve: those that hold no mass, and those in separate modes.

Which chains these are is a fact about one run of a sampler, so it is no part of a plan.
"""

import functools
import operator
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from jaxcopula._model.screening import draws_needed
from jaxcopula._pipeline.estimate import Estimate
from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._sampling.bridge.verdict import Verdict
from jaxcopula._structure.modes.chains import empty_chains
from jaxcopula._structure.modes.unvisited import LEAST_LOG_SHARE
from jaxcopula._structure.probe import Probe

_FAR_APART = 12.0  # deviations, so that no proposal for one group reaches another's mode


def find_empty(probe: Probe, chains: np.ndarray, allowance: int) -> tuple[np.ndarray, Findings]:
    """Return the indices of the chains to set aside."""
    num_chains, length, dimension = chains.shape
    if num_chains == 1 or max(num_chains * 16, 250) > allowance:
        return np.zeros(0, int), Findings()
    empty = empty_chains(probe, chains, allowance)
    if not len(empty) or (num_chains - len(empty)) * length < draws_needed(dimension):
        return np.zeros(0, int), Findings()
    one = len(empty) == 1
    text = (
        f"{'Chain' if one else 'Chains'} {', '.join(map(str, empty))} (counting from 0) "
        f"{'is' if one else 'are'} stuck where the posterior has next to no mass, and "
        f"{'was' if one else 'were'} set aside. Drop {'it' if one else 'them'} from your other "
        "summaries too."
    )
    findings = Check.literal("empty_chain", text, Severity.CAUTION).fires(np.True_)
    return empty, findings


def separate_groups(chains: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the chains in each of several far-apart modes, if each has enough."""
    _, length, dimension = chains.shape
    thinned = chains[:, :: max(1, length // 100)]
    means, spreads = np.mean(thinned, axis=1), np.std(thinned, axis=1)
    linked = [
        np.all(np.abs(means - mean) <= _FAR_APART * np.maximum(spreads, spread), axis=1)
        for mean, spread in zip(means, spreads, strict=True)
    ]
    count, labels = csgraph.connected_components(np.array(linked), directed=False)
    if np.bincount(labels).min() * length < draws_needed(dimension):
        return []
    return [np.flatnonzero(labels == label) for label in range(count)]


def summed(groups: list[np.ndarray], results: list[Estimate]) -> Estimate:
    """Add the groups' evidences. The flags of every group that may count are kept."""
    verdicts = [result.verdict for result in results]
    logs, errors = (np.array([verdict[field] for verdict in verdicts]) for field in (0, 1))
    shares = special.softmax(logs)
    # A doubtful estimate of a light mode may be far too low.
    counted = np.flatnonzero(np.log(shares + 1e-300) > 3 * LEAST_LOG_SHARE)
    # The numbers in the messages are those of the last, which is the heaviest doubtful group.
    is_doubtful = np.array([not verdicts[index].findings.is_reliable() for index in counted])
    order = counted[np.argsort(shares[counted] + is_doubtful)]
    findings = functools.reduce(operator.or_, (verdicts[index].findings for index in order))
    listed = "; ".join(
        f"chain{'s' * (len(group) > 1)} {', '.join(map(str, group))}: {share:.1%}"
        for group, share in zip(groups, shares, strict=True)
    )
    text = (
        f"The chains sit in {len(groups)} separate modes, whose evidences were added. Weigh your "
        f"other summaries by the modes' shares of the posterior ({listed})."
    )
    num_draws = sum(int(verdict.findings.values["num_draws"]) for verdict in verdicts)
    check = Check.literal("summed_modes", text, Severity.CAUTION)
    findings |= check.fires(np.True_, num_draws=num_draws)
    error: Any = np.linalg.norm(shares * errors)
    verdict = Verdict(special.logsumexp(logs), error, findings)
    return results[int(np.argmax(shares))]._replace(verdict=verdict, draws=None)

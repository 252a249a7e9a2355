"""Exact answers for random-effects model selection, by a sum over the counts of subjects."""

from collections import defaultdict

import numpy as np
from scipy import integrate, special


def count_weights(likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each way to count the subjects by model, with the summed product of likelihoods."""
    weights = {(0,) * likelihood.shape[1]: 1.0}
    for row in likelihood:
        following: dict[tuple[int, ...], float] = defaultdict(float)
        for counts, weight in weights.items():
            for k, value in enumerate(row):
                following[(*counts[:k], counts[k] + 1, *counts[k + 1 :])] += weight * value
        weights = following
    return np.array(list(weights)), np.array(list(weights.values()))


def log_beta(counts: np.ndarray) -> np.ndarray:
    return special.gammaln(counts).sum(axis=-1) - special.gammaln(counts.sum(axis=-1))


def mixture(likelihood: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the posterior's Dirichlet components, their weights, and the marginal likelihood."""
    counts, weights = count_weights(likelihood)
    weights = weights * np.exp(log_beta(counts + prior) - log_beta(prior))
    return counts + prior, weights / weights.sum(), weights.sum()


def exact_group(log_evidence: np.ndarray, prior: float | np.ndarray = 1.0) -> dict[str, np.ndarray]:
    """Return what `compare_group` estimates, under its names and in the order of the columns."""
    likelihood = special.softmax(log_evidence, axis=1)
    num_subjects, num_models = likelihood.shape
    prior = np.broadcast_to(np.asarray(prior, float), num_models)
    shapes, weights, marginal = mixture(likelihood, prior)
    distinct, places = np.unique(shapes, return_inverse=True)

    def density_of_largest(log_x: float) -> np.ndarray:
        """A Dirichlet vector is a vector of gamma variables, divided by their sum."""
        below = special.gammainc(distinct, np.exp(log_x))[places] + 1e-300
        density = np.exp(distinct * log_x - np.exp(log_x) - special.gammaln(distinct))[places]
        return weights @ (density * (below.prod(axis=1, keepdims=True) / below))

    peak = np.log(shapes.max())
    exceedance = integrate.quad_vec(
        density_of_largest, -25, peak + 4, points=[peak - 2, peak], epsabs=1e-8
    )[0]
    risk = 1 / (1 + marginal * float(num_models) ** num_subjects)
    return {
        "frequency": weights @ shapes / shapes[0].sum(),
        "exceedance_probability": exceedance,
        "protected_exceedance_probability": (1 - risk) * exceedance + risk / num_models,
        "omnibus_risk": risk,
    }


def exact_subjects(log_evidence: np.ndarray, prior: float | np.ndarray = 1.0) -> np.ndarray:
    """A subject's prior is the mean frequency given all the others."""
    likelihood = special.softmax(log_evidence, axis=1)
    prior = np.broadcast_to(np.asarray(prior, float), likelihood.shape[1])
    rows = []
    for subject, own in enumerate(likelihood):
        shapes, weights, _ = mixture(np.delete(likelihood, subject, axis=0), prior)
        rows.append(own * (weights @ shapes))
    return np.array(rows) / np.sum(rows, axis=1, keepdims=True)

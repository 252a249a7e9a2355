"""Most models here have ten parameters and 4 x 1,000 draws, so that `evidence` compiles once."""

import jax
import numpy as np
from scipy import special, stats

import jaxcopula as jc
from jaxcopula._model.target import evaluate

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS_LOG_EVIDENCE = -31.311347
CHAINS = (4, 1000)


def estimate(posterior):
    return jc.evidence(jax.random.key(0), posterior)


def bridge(posterior):
    """For a test of the density, the draws and the flags alone. It compiles far less."""
    return jc.warp_bridge(jax.random.key(0), posterior)


def assert_right(result, truth, max_error=0.02):
    assert result.reliable, result
    assert abs(result.log_evidence - truth) < 4 * result.std_error < 4 * max_error, result


def log_density_at(posterior, flat):
    """The density that the estimators integrate, Jacobians included."""
    return np.asarray(evaluate(posterior.target, np.asarray(flat, dtype=float)))


def assert_integrates_to(posterior, truth, scale=1.0, tolerance=0.02):
    """Plain importance sampling, for a few parameters: it owes nothing to our estimators."""
    proposal = stats.t(4, scale=scale)
    points = proposal.rvs((200_000, len(posterior.start)), random_state=0)
    log_weights = log_density_at(posterior, points) - proposal.logpdf(points).sum(axis=1)
    log_weights[np.isnan(log_weights)] = -np.inf
    found = special.logsumexp(log_weights) - np.log(len(points))
    assert abs(found - truth) < tolerance, found


def log_dirichlet_multinomial(counts, concentration):
    return stats.dirichlet_multinomial.logpmf(counts, concentration, np.sum(counts))

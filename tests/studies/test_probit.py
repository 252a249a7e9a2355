import dataclasses

import numpy as np
import pytest
from scipy import special, stats

from jaxcopula.studies import probit
from jaxcopula.studies._tables.probit import STUDY
from jaxcopula.studies._tables.run import run_study

PRIOR = stats.invgamma(1 + 1e-10, scale=1 + 1e-5)
# Near the posterior mode: delta, beta, and the logs of the two variances.
POINT = np.array([0.2, 0.5, -0.3, 0.4, 0.02, -1.1, 0.4, -0.7, 1.5, 0.6, -0.03, 0.4, -0.8])


def by_scipy(model, delta, beta, mu_variance, delta_variance=None):
    """The paper's density, with the effects integrated on a plain grid."""
    answers, design = np.asarray(model.answers), np.asarray(model.design)
    scales = np.exp(design[:, 1:] @ delta / 2)
    scaled = np.tile(design / scales[:, None], (79, 1))
    covariance = 79 * 32 * np.linalg.inv(scaled.T @ scaled)
    total = stats.multivariate_normal(cov=covariance).logpdf(beta) + PRIOR.logpdf(mu_variance)
    if delta_variance is not None:
        total += np.sum(stats.norm.logpdf(delta, 0, delta_variance**0.5))
        total += PRIOR.logpdf(delta_variance)
    grid = np.arange(-9, 9, 0.1)
    scores = (design @ beta + grid[:, None]) / scales
    joint = answers @ special.log_ndtr(scores).T + ~answers @ special.log_ndtr(-scores).T
    joint += -(grid**2 / mu_variance + np.log(2 * np.pi * mu_variance)) / 2
    return total + np.sum(special.logsumexp(joint, axis=1) + np.log(0.1))


def importance_sample(model):
    """The heteroscedastic model's log evidence, by adaptive importance sampling."""
    mean, covariance = POINT, np.diag(np.r_[[0.15] * 4, 0.007, [0.2] * 5, 0.006, 0.3, 0.6] ** 2)
    for seed in range(5):
        proposal = stats.multivariate_t(mean, covariance, df=10, seed=seed)
        points = proposal.rvs(400)
        values = [by_scipy(model, x[:5], x[5:11], *np.exp(x[11:])) + sum(x[11:]) for x in points]
        log_weights = values - proposal.logpdf(points)
        weights = special.softmax(log_weights * min(1, 0.3 + 0.2 * seed))
        mean, covariance = weights @ points, np.cov(points.T, aweights=weights)
    assert 1 / np.sum(weights**2) > 50
    return special.logsumexp(log_weights) - np.log(len(points))


def test_the_simulated_data_follow_the_papers_design():
    varying, constant = probit.simulate(), probit.simulate(heteroscedastic=False)
    assert varying.answers.shape == (79, 32)
    assert np.linalg.matrix_rank(varying.design) == 1 + len(probit.COVARIATES) == 6
    np.testing.assert_array_equal(varying.answers, constant.answers)
    assert [cell[:3] for cell in STUDY.cells()] == [
        ("probit", "simulated", "heteroscedastic"),
        ("probit", "simulated", "homoscedastic"),
    ]
    assert [method.label for method in STUDY.methods] == ["L", "CL", "CJ", "CJ+CL", "reference"]


def test_the_homoscedastic_density_is_the_papers():
    model = probit.simulate(heteroscedastic=False)
    value = probit.log_density(model)({"beta": POINT[5:11], "mu_variance": 1.3}, model)
    assert value == pytest.approx(by_scipy(model, np.zeros(5), POINT[5:11], 1.3), abs=1e-4)


@pytest.mark.slow
def test_the_study_agrees_with_importance_sampling():
    # Run once and directly, the methods share their compiled sampler.
    methods = [dataclasses.replace(method, replicated=False) for method in STUDY.methods]
    study = dataclasses.replace(
        STUDY, methods=methods, cells=lambda: STUDY.cells()[:1], timed=False
    )
    rows = run_study(study, num_replicates=1, seed=0, labels=["CJ", "CJ+CL"])
    truth = importance_sample(probit.simulate())
    # One replicate's standard deviation is about 0.35.
    assert [row.mean for row in rows] == pytest.approx([truth, truth], abs=1)

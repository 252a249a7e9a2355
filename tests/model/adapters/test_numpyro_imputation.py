"""Missing data in NumPyro: the evidence is that of the rows that were seen."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxcopula as jc
from tests.model.adapters.common import CHAINS, assert_integrates_to, assert_right, estimate

Y = np.array([0.3, np.nan, 1.2, 0.7, np.nan])
SEEN = ~np.isnan(Y)


def log_evidence(y):
    return stats.multivariate_normal(cov=np.eye(len(y)) + 1).logpdf(y)


def mean():
    return numpyro.sample("mean", dist.Normal())


def dropped():
    numpyro.sample("y", dist.Normal(mean()), obs=Y[SEEN])


def merged(family=dist.Normal, stand_in=None, change=lambda x: x):
    imputed = numpyro.sample("imputed", (stand_in or family)().expand([2]).mask(False))
    numpyro.sample("y", family(mean()), obs=jnp.asarray(Y).at[~SEEN].set(change(imputed)))


def merged_from_a_full_site():
    imputed = numpyro.sample("imputed", dist.Normal().expand([5]).mask(False))
    numpyro.sample("y", dist.Normal(mean()), obs=jnp.where(SEEN, Y, imputed))


def with_obs_mask(family=dist.Normal, y=Y):
    centre = mean()
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", family(centre), obs=y, obs_mask=~np.isnan(y))


def in_a_scan():
    centre = mean()

    def step(_, row):
        numpyro.sample("y", dist.Normal(centre), obs=row[0], obs_mask=row[1])
        return None, None

    scan(step, None, (np.nan_to_num(Y), SEEN))


@pytest.mark.slow
@pytest.mark.parametrize("model", [merged, merged_from_a_full_site, with_obs_mask, in_a_scan])
def test_it_compares_with_the_model_that_drops_the_rows(model):
    results = {x.__name__: jc.laplace(jc.from_numpyro(x)) for x in (model, dropped)}
    for result in results.values():
        assert result.log_evidence == pytest.approx(log_evidence(Y[SEEN]), abs=1e-6)
        assert result.reliable and not result.messages
    assert jc.compare(results).reliable
    assert jc.bayes_factor(*results.values()).reliable


@pytest.mark.parametrize("model", [merged, with_obs_mask])
def test_positive_data_keep_their_jacobian(model):
    truth = log_evidence(np.log(Y[SEEN])) - np.log(Y[SEEN]).sum()
    assert_integrates_to(jc.from_numpyro(model, None, (dist.LogNormal,)), truth)


def test_the_entries_of_seen_rows_are_no_parameters_however_far_they_wander():
    y = np.array([0.3, 1.2, *[np.nan] * 9])
    random = np.random.default_rng(0)
    means = random.normal(0.5, np.sqrt(1 / 3), CHAINS)
    unobserved = random.normal(means[..., None], 1, (*CHAINS, 11))
    unobserved[..., :2] = 1e9 * unobserved[..., :2].cumsum(axis=1)
    samples = {"mean": means, "y_unobserved": unobserved}
    posterior = jc.from_numpyro(with_obs_mask, samples, (dist.Normal, y))
    assert posterior.coordinates.names[:2] == ("mean", "y_unobserved[2]")
    assert_right(estimate(posterior), log_evidence(y[:2]))


def a_covariate_with_no_model():
    x = numpyro.sample("imputed", dist.Normal().expand([2]).mask(False))
    numpyro.sample("x", dist.Normal(), obs=x[0])
    numpyro.sample("y", dist.Normal(mean() * x[1]), obs=1.0)


def masked_by_a_handler():
    with handlers.mask(mask=False):
        imputed = numpyro.sample("imputed", dist.LogNormal())
    numpyro.sample("y", dist.LogNormal(), obs=imputed)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: merged(change=lambda x: 2 * x), "not merged"),
        (lambda: merged(change=lambda x: x[0]), "more than once"),
        (lambda: merged(stand_in=dist.HalfNormal), "support is not that of 'y'"),
        (a_covariate_with_no_model, "reads entries"),
        (masked_by_a_handler, "Jacobian is not counted"),
    ],
)
def test_a_masked_site_that_is_no_imputation_is_refused(model, message):
    with pytest.raises(ValueError, match=f"'imputed'.*masked.*{message}"):
        jc.from_numpyro(model)


def test_under_jit_the_data_must_be_concrete():
    def model(y):
        imputed = numpyro.sample("imputed", dist.Normal().mask(False))
        numpyro.sample("y", dist.Normal(), obs=jnp.append(y, imputed))

    def at_origin(y):
        return jc.from_numpyro(model, None, (y,)).target(jnp.zeros(1))

    assert jax.jit(lambda: at_origin(1.0))() == pytest.approx(stats.norm.logpdf([0, 1]).sum())
    with pytest.raises(ValueError, match="Build the posterior outside"):
        jax.jit(at_origin)(1.0)

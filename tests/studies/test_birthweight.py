import jax
import numpy as np
import pytest
from scipy import stats

from jaxcopula.studies import birthweight

LINKS = {"logistic": stats.logistic, "robit": stats.t(3, scale=3**-0.5)}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("size", [0.0, 1.0, 30.0])  # the last reaches far into the tails
def test_the_density_matches_scipy(link, size):
    births = np.arange(0, 189, 4)
    model = birthweight.model("M2", link, births=births)
    coefficients = size * np.random.default_rng(0).normal(size=14)
    linear = np.asarray(model.design) @ coefficients
    terms = np.where(model.low, LINKS[link].logcdf(linear), LINKS[link].logsf(linear))
    prior = stats.cauchy.logpdf(coefficients, scale=[10] + 13 * [2.5])
    value, gradient = jax.jit(jax.value_and_grad(birthweight.log_density))(coefficients, model)
    assert value == pytest.approx(prior.sum() + terms[births].sum(), rel=1e-10)
    assert np.isfinite(gradient).all()


def test_the_data_are_hosmer_and_lemeshows():
    model = birthweight.model("M0")
    totals = dict(zip(birthweight.TERMS["M0"], np.sum(model.design, axis=0), strict=True))
    assert (totals["intercept"], model.low.sum(), totals["smoke"]) == (189, 59, 74)


def test_an_unknown_model_is_refused():
    with pytest.raises(ValueError, match="M0, M1, M2"):
        birthweight.model("M3")

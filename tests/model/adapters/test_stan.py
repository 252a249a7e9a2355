"""Stan programs, run and sampled by stanli and read through BridgeStan's own interface."""

import json

import arviz
import cmdstanpy
import numpy as np
import pytest
import stanli
from scipy import stats

import jaxcopula as jc
from jaxcopula._model.adapters.stan import models
from tests.model.adapters.common import (
    EFFECTS,
    ERRORS,
    SCHOOLS_LOG_EVIDENCE,
    assert_right,
    bridge,
    estimate,
    log_density_at,
)
from tests.problems import KEY, fired

SCHOOLS = """
data { vector[8] y; vector[8] sigma; }
parameters { vector[8] z; real<lower=0> tau; real mu; }  // not in alphabetical order ~ on purpose()
transformed parameters { vector[8] theta = mu + tau * z; }
model {
  target += normal_lpdf(mu | 0, 5) + std_normal_lpdf(z);
  target += cauchy_lpdf(tau | 0, 5) - cauchy_lccdf(0 | 0, 5);
  target += normal_lpdf(y | theta, sigma);
}
generated quantities { int coin = bernoulli_rng(0.5); }
"""
DATA = {"y": EFFECTS, "sigma": ERRORS}
CONTAINERS = """
parameters { matrix[2, 3] m; array[2] vector[2] a; simplex[3] s; }
model {
  for (i in 1:2) target += normal_lpdf(m[i] | [1, 5, 9], i) + normal_lpdf(a[i] | [0, 7], 3 * i);
  target += dirichlet_lpdf(s | [2, 3, 9]');
}
"""


def sample(code, data=None):
    return stanli.Model(stan_code=code, data=data).sample(seed=1, delta=0.95, refresh=0)


def bridged(code, data=None):
    return stanli.bridgestan_model(stan_code=code, data=data)


@pytest.fixture(scope="module")
def schools():
    return sample(SCHOOLS, DATA)


def as_dict(fit):
    return {name: fit[name] for name in [*fit.variables, "lp__"]}


def as_arviz(fit):
    groups = {
        "posterior": {name: fit.draws(name) for name in fit.variables},
        "sample_stats": {"lp": fit["lp__"].reshape(4, -1)},
    }
    return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)


def as_cmdstanpy(fit, folder, warm_up=False):
    """Through the files that CmdStan would write, at its six significant figures."""
    names = [name.replace("[", ".").replace(",", ".").rstrip("]") for name in fit.names]
    method = {"algorithm": "hmc", "num_samples": 1000, "num_warmup": 1000, "max_depth": 10}
    method["save_warmup"] = warm_up
    settings = {f"stan_{part}_version": "2" for part in ("major", "minor", "patch")}
    settings |= {"model_name": "m_model", "method": {"value": "sample", "sample": method}}
    header = ",".join([*stanli.SAMPLER_COLUMNS, *names])
    footer = (
        "# \n#  Elapsed Time: 1 seconds (Warm-up)\n#  1 seconds (Sampling)\n#  2 seconds (Total)"
    )
    for chain, table in enumerate(np.concatenate([fit.sampler_stats, fit.draws()], axis=2), 1):
        rows = [",".join(f"{x:.6g}" for x in row) for row in table]
        rows.insert(1000 * warm_up, "# Adaptation terminated\n# Step size = 1")
        (folder / f"m_{chain}.csv").write_text("\n".join([header, *rows, footer, ""]))
        own = {"id": chain, "output": {"file": f"m_{chain}.csv"}}
        (folder / f"m_{chain}_config.json").write_text(json.dumps(settings | own))
    return cmdstanpy.from_output_files(sorted(map(str, folder.iterdir())))


def test_eight_schools_uses_stans_gradients_and_only_the_parameters(schools):
    result = estimate(jc.from_stan(bridged(SCHOOLS, DATA), schools))
    assert_right(result, SCHOOLS_LOG_EVIDENCE)
    assert result.std_error < 0.002 and "no_gradients" not in fired(result)
    assert result.parameter_names == ("mu", "tau", *(f"z[{index}]" for index in range(8)))


def test_every_kind_of_fit_gives_the_same_draws_of_containers(tmp_path):
    fit, model = sample(CONTAINERS), stanli.Model(stan_code=CONTAINERS)
    posterior = jc.from_stan(model, fit)
    assert_right(bridge(posterior), 0)
    for other in as_arviz(fit), as_cmdstanpy(fit, tmp_path), as_dict(fit):
        read = jc.from_stan(model, other)
        assert read.findings.is_reliable()
        np.testing.assert_allclose(np.ravel(read.draws), np.ravel(posterior.draws), atol=1e-4)


def test_saved_warm_up_is_left_out(tmp_path):
    model = stanli.Model(stan_code=SCHOOLS, data=DATA)
    fit = model.sample(seed=1, delta=0.95, refresh=0, save_warmup=True)
    assert fit["divergent__"].sum() > fit.divergences.sum()
    for form in fit, as_cmdstanpy(fit, tmp_path, warm_up=True):
        posterior = jc.from_stan(model, form)
        assert posterior.draws.shape[:2] == (4, 1000) and posterior.findings.is_reliable()
        assert posterior.findings.values["num_divergences"] == fit.divergences.sum()
        other = jc.from_stan(bridged(SCHOOLS, DATA | {"y": EFFECTS + 2}), form)
        assert other.findings.values["energy_mismatch"]


@pytest.mark.slow
def test_unit_vectors_get_their_lengths_back():
    code = """
    parameters { array[2] unit_vector[3] u; unit_vector[2] a; }
    model {
      for (i in 1:2) target += 2 * u[i, 3] + log(2 / (4 * pi() * sinh(2)));
      target += von_mises_lpdf(atan2(a[2], a[1]) | 0, 4);
    }
    """
    angles = stats.vonmises(4).rvs(4000, random_state=0)
    draws = {
        "u": stats.vonmises_fisher([0, 0, 1], 2).rvs((4000, 2), random_state=1),
        "a": np.stack([np.cos(angles), np.sin(angles)], axis=1),
    }
    posterior = jc.from_stan(stanli.Model(stan_code=code), draws)
    assert_right(bridge(posterior), 0, max_error=0.05)


def test_other_data_are_caught_by_lp(schools):
    posterior = jc.from_stan(bridged(SCHOOLS, DATA | {"y": EFFECTS + 2}), as_arviz(schools))
    with pytest.warns(jc.EvidenceWarning, match="differs from the lp__"):
        assert not bridge(posterior).reliable


@pytest.mark.parametrize(
    "line", ["y ~ normal(theta, sigma);", "target += normal_lupdf(y | theta, sigma);"]
)
def test_dropped_constants_are_put_back(schools, line):
    code = SCHOOLS.replace("target += normal_lpdf(y | theta, sigma);", line)
    point = np.linspace(-1, 1, 10)  # mu, log tau and z
    mu, tau, z = point[0], np.exp(point[1]), point[2:]
    truth = stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, 0, 5) + np.log(tau)
    truth += np.sum(stats.norm.logpdf(z) + stats.norm.logpdf(EFFECTS, mu + tau * z, ERRORS))
    for model, options in (
        (stanli.Model(stan_code=code, data=DATA), {}),
        (bridged(code, DATA), {"code": code}),
        (bridged(code, DATA), {}),
    ):
        posterior = jc.from_stan(model, schools, **options)
        assert posterior.findings.is_reliable()
        assert log_density_at(posterior, point[None]) == pytest.approx(truth)


def test_a_truncated_vector_keeps_its_constant_and_draws_that_lack_it_are_explained():
    code = """
    data { vector[3] y; } parameters { real m; }
    model { m ~ normal(0, 1); y ~ normal(m, 2) T[0, ]; }
    """
    y = np.array([0.5, 1, 3])
    model = stanli.Model(stan_code=code, data={"y": y})
    truth = stats.norm.logpdf(1) + stats.truncnorm.logpdf(y, -0.5, np.inf, 1, 2).sum()
    assert log_density_at(jc.from_stan(model), [[1]]) == pytest.approx(truth)
    m = np.random.default_rng(0).normal(size=400)
    untruncated = stats.norm.logpdf(m) + stats.norm.logpdf(y, m[:, None], 2).sum(axis=1)
    found = jc.from_stan(model, {"m": m, "lp__": untruncated}).findings
    assert "Truncate each entry in a loop" in found.messages(())[0]


def test_a_density_of_ones_own_is_no_dropped_constant():
    code = """
    functions { real mine_lpdf(real x, real s) { return normal_lpdf(x | 0, s); } }
    parameters { real x; } model { target += mine_lpdf(x | 2); }
    """
    posterior, points = jc.from_stan(bridged(code)), np.array([-1.0, 3])
    assert posterior.findings.is_reliable()
    assert log_density_at(posterior, points[:, None]) == pytest.approx(
        stats.norm(0, 2).logpdf(points)
    )


class KeepsConstants:
    """A model of a user's own with BridgeStan's methods, which like BridgeStan can keep them."""

    data = '{"s": 1}'

    def param_names(self):
        return ["x"]

    param_unc_names = param_names
    param_constrain, param_unconstrain = staticmethod(np.exp), staticmethod(np.log)

    def log_density(self, x, *, propto, jacobian):
        return x[0] - np.exp(2 * x[0]) / 2 - (not propto) * np.log(2 * np.pi) / 2

    def log_density_gradient(self, x, **options):
        return self.log_density(x, **options), 1 - np.exp(2 * x)


@pytest.mark.parametrize("has_amx", [False, True])
def test_a_compiled_model_is_measured_from_the_file_beside_it(tmp_path, monkeypatch, has_amx):
    monkeypatch.setattr(models, "_has_amx", lambda: has_amx)
    model = KeepsConstants()
    model.lib_path = str(tmp_path / "m_model.so")
    (tmp_path / "prior.stan").write_text("x ~ normal(0, s);  // half of it")
    (tmp_path / "m.stan").write_text(
        "data { real s; } parameters { real<lower=0> x; } model {\n#include prior.stan\n}"
    )
    posterior = jc.from_stan(model)
    assert posterior.findings.is_reliable()
    assert log_density_at(posterior, [[0]]) == pytest.approx(stats.halfnorm.logpdf(1))


def test_without_the_models_own_text_the_prior_is_unknown():
    edited = "parameters { real<lower=0> x; } model { x ~ cauchy(0, 1); }"
    for code in None, edited, "model.txt":
        found = jc.from_stan(KeepsConstants(), code=code).findings
        assert not found.is_reliable() and "code=" in found.messages(())[0]


@pytest.mark.slow
def test_sensitivity_to_a_scale_that_is_data():
    code = """
    data { real s; } parameters { real x; }
    model { target += normal_lpdf(x | 0, s) + normal_lpdf(1 | x, 1); }
    """
    posterior = jc.from_stan(bridged(code, {"s": 1}), sample(code, {"s": 1}))
    others = {scale: jc.from_stan(bridged(code, {"s": scale})) for scale in (0.05, 40)}
    for scale, result in jc.sensitivity(KEY, posterior, others).items():
        assert_right(result, stats.norm.logpdf(1, 0, np.hypot(1, scale)))


def test_misfitting_input_is_explained(schools):
    model = bridged(SCHOOLS, DATA)
    with pytest.raises(TypeError, match="comes first, not this Fit"):
        jc.from_stan(schools, model)
    with pytest.raises(ValueError, match="no values for the latent site 'tau'"):
        jc.from_stan(model, {name: schools[name] for name in ("mu", "z")})
    with pytest.raises(ValueError, match=r"constraints|outside its bounds"):
        jc.from_stan(model, as_dict(schools) | {"tau": -schools["tau"]})

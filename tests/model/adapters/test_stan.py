"""Stan programs, run and sampled by stanli and read through BridgeStan's own interface."""

import json

import arviz
import cmdstanpy
import numpy as np
import pytest
import stanli
from scipy import stats

import jaxcopula as jc
from tests.model.adapters.common import (
    EFFECTS,
    ERRORS,
    SCHOOLS_LOG_EVIDENCE,
    assert_right,
    estimate,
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
    assert_right(estimate(posterior), 0)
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
    with pytest.warns(jc.EvidenceWarning, match="no prior to 'u'\\."):  # it is written out by hand
        assert_right(jc.warp_bridge(KEY, posterior), 0, max_error=0.05)


NORMALS = np.random.default_rng(0).normal(size=(4000, 3))
CUTS = {
    "bounds": ("vector<lower=0>[3] x", "", "-3 * normal_lccdf(0 | 0, 1)", abs(NORMALS)),
    "order": ("ordered[3] x", "", "lgamma(3 + 1)", np.sort(NORMALS)),
    "zero sum": (
        "sum_to_zero_vector[3] x",
        "",
        "-normal_lpdf(0 | 0, 1)",
        NORMALS - NORMALS.mean(axis=1, keepdims=True),
    ),
    "statement": (
        "vector[3] x",
        "if (x[1] > x[2] || x[2] > x[3]) target += negative_infinity();",
        "lgamma(3 + 1)",
        np.sort(NORMALS),
    ),
    "branch": (
        "vector[3] x",
        "target += x[1] < x[2] && x[2] < x[3] ? 0 : negative_infinity();",
        "lgamma(3 + 1)",
        np.sort(NORMALS),
    ),
}


@pytest.mark.parametrize("name", CUTS)
def test_a_plain_cut_is_flagged_until_the_constant_that_is_asked_for_is_added(name):
    declaration, statement, remedy, draws = CUTS[name]

    def posterior(more):
        model = f"target += normal_lpdf(x | 0, 1); {statement} {more}"
        code = f"parameters {{ {declaration}; }} model {{ {model} }}"
        return jc.from_stan(stanli.Model(stan_code=code), {"x": draws})

    found = posterior("").findings
    assert not found.is_reliable() and remedy.split("(")[0][-6:] in found.messages(())[0]
    assert_right(jc.warp_bridge(KEY, posterior(f"target += {remedy};")), 0)


@pytest.mark.parametrize(
    ("terms", "verdict"),
    [
        ("target += -normal_lccdf(0 | 0, s);", "flagged"),
        ("target += log(2);", "flagged"),
        ("target += -5 * normal_lccdf(0 | 0, s);", "flagged"),
        ("target += -normal_lccdf(0 | 0, s) * 6;", "right"),
        ("target += 4 * log(2) - 2 * normal_lccdf(0 | 0, s);", "right"),
        ("target += -2 * K * normal_lccdf(0 | 0, s);", "right"),
        ("target += -normal_lccdf(rep_vector(0, 6) | 0, s);", "right"),
        ("for (i in 1:6) target += log(2);", "right"),
        ("for (i in 1:6) { real c = 0; target += -normal_lccdf(c | 0, s); }", "right"),
        ("for (i in 1:2) { target += normal_lpdf(1 | s, 1); } target += log(2);", "flagged"),
        ("target += 4.1589;", "cautioned"),
    ],
)
def test_each_entry_needs_its_own_correction(terms, verdict):
    code = f"""
    data {{ int<lower=1> K; real<lower=0> s; }} parameters {{ matrix<lower=0>[2, K] x; }}
    model {{ target += normal_lpdf(to_vector(x) | 0, s); {terms} }}
    """
    found = jc.from_stan(stanli.Model(stan_code=code, data={"K": 3, "s": 2.0})).findings
    assert found.is_reliable() == (verdict != "flagged")
    assert ("cut_prior" in found.values) == (verdict != "right")


def test_other_data_are_caught_by_lp(schools):
    posterior = jc.from_stan(bridged(SCHOOLS, DATA | {"y": EFFECTS + 2}), as_arviz(schools))
    with pytest.warns(jc.EvidenceWarning, match="differs from the lp__"):
        assert not estimate(posterior).reliable


@pytest.mark.parametrize(
    "line", ["y ~ normal(theta, sigma);", "target += normal_lupdf(y | theta, sigma);"]
)
def test_dropped_constants_are_refused_with_their_line(schools, line):
    code = SCHOOLS.replace("target += normal_lpdf(y | theta, sigma);", line)
    for model, options in (
        (stanli.Model(stan_code=code, data=DATA), {}),
        (bridged(code, DATA), {"code": code}),
    ):
        with pytest.raises(ValueError, match="drops them") as refusal:
            jc.from_stan(model, schools, **options)
        assert f"line 8: {line}" in str(refusal.value)
    with pytest.raises(ValueError, match=r"y ~ normal\(\.\.\.\)"):
        jc.from_stan(bridged(code, DATA), schools)


def test_a_density_of_ones_own_is_no_dropped_constant():
    code = """
    functions { real mine_lpdf(real x, real s) { return normal_lpdf(x | 0, s); } }
    parameters { real x; } model { target += mine_lpdf(x | 2); }
    """
    draws = {"x": np.random.default_rng(0).normal(0, 2, 4000)}
    assert_right(estimate(jc.from_stan(bridged(code), draws)), 0)


class KeepsConstants:
    """A model of a user's own with BridgeStan's methods, which like BridgeStan can keep them."""

    def param_names(self):
        return ["x"]

    param_unc_names = param_names

    def param_unconstrain(self, x):
        return x

    def log_density(self, x, *, propto, jacobian):
        return -(x[0] ** 2) / 2 - (not propto) * np.log(2 * np.pi) / 2

    def log_density_gradient(self, x, **options):
        return self.log_density(x, **options), -x


def test_a_model_that_can_keep_the_constants_may_use_a_tilde(tmp_path):
    (tmp_path / "m.stan").write_text(
        "parameters { real x; real<lower=2> w; } model { x ~ normal(0, 1); }"
    )
    model, draws = KeepsConstants(), {"x": np.random.default_rng(0).normal(size=4000)}
    assert_right(estimate(jc.from_stan(model, draws)), 0)
    model.lib_path = str(tmp_path / "m_model.so")
    assert jc.from_stan(model, draws).findings.values["missing_prior"]


@pytest.mark.parametrize(
    ("declaration", "prior", "caution"),
    [
        ("real<lower=0> x", "normal_lpdf(x | 0, 1)", "cut_prior"),
        ("real<lower=0> x", "normal_lpdf(x | 0, 1) - normal_lccdf(0 | 0, 1)", None),
        ("real<lower=0> x", "cauchy_lpdf(x | 0, 1) + log(2)", None),
        ("real<lower=0> x", "gamma_lpdf(x | 2, 1)", None),
        ("real<lower=1> x", "gamma_lpdf(x | 2, 1)", "cut_prior"),
        ("real<lower=0, upper=5> x", "exponential_lpdf(x | 1)", "cut_prior"),
        ("real<lower=0, upper=1> x", "beta_lpdf(x | 2, 1)", None),
        ("ordered[2] x", "normal_lpdf(x | 0, 1)", "cut_prior"),
        ("ordered[3] x", "normal_lpdf(x | 0, 1) + log(6)", None),
        ("vector<lower=0>[5] x", "normal_lpdf(x | 0, 1) - normal_lccdf(0 | 0, 1)", "cut_prior"),
        ("positive_ordered[3] x", "normal_lpdf(x | 0, 1) + lgamma(4)", "cut_prior"),
        ("sum_to_zero_vector[4] x", "normal_lpdf(x | 0, 10)", "cut_prior"),
        ("simplex[3] x", "exponential_lpdf(x | 1)", "cut_prior"),
        ("real<lower=0, upper=5> x", "normal_lpdf(1 | x, 1)", "missing_prior"),
        ("real<lower=0, upper=1> x", "bernoulli_lpmf(1 | x)", None),
        ("vector<lower=0>[2] x", "lognormal_lpdf(x[1] | 0, 1) + lognormal_lpdf(x[2] | 0, 1)", None),
    ],
)
def test_a_prior_that_is_cut_off_or_missing_earns_a_caution(declaration, prior, caution):
    code = f"""
    parameters {{ real<lower=-9, upper=3> b; {declaration}; }}
    model {{ target += {prior}; target += uniform_lpdf(b | -9, 3); }}
    """
    for model in stanli.Model(stan_code=code), bridged(code):
        found = jc.from_stan(model).findings
        assert {check.name for check in found.checks if found.values[check.name]} == {caution} - {
            None
        }
        assert all("'x'" in message for message in found.messages(()))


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

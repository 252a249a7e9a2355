"""A Stan program's prior is told from its likelihood, measured, and divided out."""

import numpy as np
import pytest
import stanli
from scipy import integrate, special, stats

import jaxcopula as jc
from tests.model.adapters.common import assert_right, log_density_at
from tests.problems import KEY

RANDOM = np.random.default_rng(3)
DATA = {
    **{"N": 12, "J": 4, "s": 2.0, "top": 4.0, "prior_only": 0, "g": np.arange(12) % 4 + 1},
    **{"y": RANDOM.normal(size=12), "X": RANDOM.normal(size=(12, 2)), "c": RANDOM.poisson(1, 12)},
    **{"left": [1, 2, 3], "right": [2, 3, 4]},
}
DECLARED = """
int N; int J; real s; real top; int prior_only; array[N] int g; vector[N] y; matrix[N, 2] X;
array[N] int c; array[3] int left; array[3] int right;
"""
HALF = np.log(0.5)
SCALE, PRIOR = "real m; real<lower=0> t;", "m ~ normal(0, s); t ~ normal(0, 1);"


def program(parameters, model, transformed="", functions=""):
    return (
        f"functions {{ {functions} }} data {{ {DECLARED} }} parameters {{ {parameters} }}\n"
        f"transformed parameters {{ {transformed} }}\nmodel {{ {model} }}"
    )


def findings(*blocks, build=stanli.Model):
    return jc.from_stan(build(stan_code=program(*blocks), data=DATA)).findings


def assert_mass(found, truth, max_error=1e-4):
    assert found.is_reliable(), found.messages(())
    error = found.values.get("logdensity_error", 0)
    assert error < max_error
    assert found.values["log_prior_mass"] == pytest.approx(truth, abs=1e-4 + 4 * error)


@pytest.mark.parametrize(
    ("parameters", "model", "truth"),
    [
        ("vector<lower=0>[400] x;", "x ~ cauchy(0, s);", 400 * HALF),
        ("real<lower=2> x;", "x ~ gamma(3, 1);", stats.gamma.logsf(2, 3)),
        ("real<lower=0> x;", "x ~ gamma(0.001, 0.001);", 0),
        ("real<lower=0, upper=1> x;", "x ~ beta(0.05, 0.05);", 0),
        ("real<lower=1, upper=top> x;", "", np.log(3)),
        ("real x;", "x ~ student_t(3, 1.7e9, 10);", 0),
        ("real x;", "x ~ student_t(0.1, 0, 1);", 0),
        ("real<lower=0> x;", "log(x) ~ normal(1, 2);", 3),
        ("vector<lower=0>[2] x;", "x ~ uniform(-1, [1, 9]);", np.log(0.45)),
        (
            "real x;",
            "target += log_mix(0.2, normal_lpdf(x | -9, 0.1), normal_lpdf(x | 5, 0.01));",
            0,
        ),
        ("real x;", 'x ~ normal(0, 1); if (x > 1) reject("no; {");', stats.norm.logcdf(1)),
        ("ordered[5] x;", "x ~ student_t(3, 0, 2.5);", -np.log(120)),
        ("array[2] positive_ordered[3] x;", "for (i in 1:2) x[i] ~ normal(0, s);", -2 * np.log(48)),
        ("sum_to_zero_vector[9] x;", "x ~ normal(0, 3);", stats.norm.logpdf(0, 0, 3)),
        ("cholesky_factor_corr[5] x;", "x ~ lkj_corr_cholesky(2);", 0),
        ("array[J] simplex[3] x;", "for (j in 1:J) x[j] ~ dirichlet([1, 2, 3]');", 0),
        ("real<lower=0, upper=1> a; real<lower=0, upper=a> b;", "", HALF),
        ("real a; real b;", "a + b ~ normal(0, 1); a - b ~ normal(0, 1);", HALF),
        (SCALE + "vector[500] x;", PRIOR + "x ~ normal(m, t);", HALF),
        (SCALE + "vector[9] x;", PRIOR + "x ~ student_t(4, m, t);", HALF),
        (SCALE + "vector<lower=0>[50] x;", PRIOR + "x ~ normal(m, t) T[0, ];", HALF),
        (
            SCALE + "vector<multiplier=t>[J] u, v;",
            PRIOR + "u ~ normal(0, t); v ~ normal(u, 1);",
            HALF,
        ),
        (
            "real<lower=0> t; sum_to_zero_vector[J] f;",  # a path of four has the determinant 4
            "t ~ cauchy(0, 1); target += 1.5 * log(t);"
            "target += -t * dot_self(f[left] - f[right]) / 2; y ~ normal(f[g], 1);",
            HALF + 1.5 * np.log(2 * np.pi) - np.log(4) / 2,
        ),
    ],
)
def test_masses_that_need_no_draws(parameters, model, truth):
    assert_mass(findings(parameters, model), truth)


def test_a_mass_that_needs_draws_brings_its_error():
    model = "a ~ normal(1, 1); b ~ normal(0, 1);"
    found = findings("real a; real b;", model, "real<lower=0> gap = a - b;")
    assert_mass(found, stats.norm.logcdf(2**-0.5), max_error=0.01)
    assert found.values["logdensity_error"] > 0


@pytest.mark.slow
def test_a_mass_that_moves_with_a_scale_is_averaged_unless_it_is_infinite():
    parameters, prior = "real<lower=0> t; vector<lower=0>[6] x;", "t ~ exponential(1);"
    mass = integrate.quad(lambda t: np.exp(-t) * special.ndtr(1 / t) ** 6, 0, np.inf)[0]
    assert_mass(findings(parameters, prior + "x ~ normal(1, t);"), np.log(mass), max_error=0.01)
    found = findings("real<lower=0> t; sum_to_zero_vector[3] x;", prior + "x ~ normal(0, t);")
    assert found.values["unknown_prior_mass"] and "x ~ normal(0, t);" in found.messages(())[0]


@pytest.mark.parametrize("build", [stanli.Model, stanli.bridgestan_model])
@pytest.mark.parametrize(
    ("parameters", "likelihood"),
    [
        ("", "y ~ normal(m, t) T[, top]; target += 2 * normal_lccdf(top | m, t);"),
        ("", "target += normal_lpdf(y | m, t); target += -N * normal_lcdf(9 | m, t);"),
        ("", "target += -dot_self(y - m) / t^2 / 2; target += -N * log(t * sqrt(2 * pi()));"),
        ("", "y - m ~ normal(0, t);"),
        ("", "abs(y) ~ normal(0, t); target += N * log(2);"),
        ("", "log(abs(y)) ~ normal(m, t); target += -sum(log(abs(y)));"),
        ("", "target += normal_lpdf(1 | m, t);"),
        ("", "for (n in 1:N) if (c[n] == 0) target += -t; else c[n] ~ poisson(t);"),
        ("", "observe_lp(y, m, t);"),
        ("vector[N] u;", "u ~ normal(m, 1); y ~ normal(u, 1); N ~ poisson(t);"),
        ("vector<lower=top>[2] censored;", "y ~ normal(m, t); censored ~ normal(m, t);"),
        ("vector[2] missing;", "vector[N] z = y; z[{1, 4}] = missing; z ~ normal(m, t);"),
        (
            "simplex[2] w;",
            "for (n in 1:N) { vector[2] each = log(w); for (j in 1:2) each[j] += "
            "normal_lpdf(y[n] | j * m, t); target += log_sum_exp(each); }",
        ),
    ],
)
def test_no_likelihood_counts_in_the_mass(parameters, likelihood, build):
    functions = "void observe_lp(vector z, real a, real b) { z ~ normal(a, b); }"
    assert_mass(findings(SCALE + parameters, PRIOR + likelihood, "", functions, build=build), HALF)


@pytest.mark.parametrize(
    "constant",
    [
        "3 * log(2)",
        "2.0794",
        "-3 * normal_lccdf(0 | 0, s)",
        "log(2)",
        "-normal_lccdf(0 | 0, s)",
        "0",
    ],
)
def test_the_density_is_the_same_whatever_part_of_the_constant_was_added_by_hand(constant):
    model = f"x ~ normal(0, s); target += {constant}; y ~ normal(sum(x), 1);"
    code = program("vector<lower=0>[3] x;", model)
    posterior = jc.from_stan(stanli.Model(stan_code=code, data=DATA))
    truth = 3 * stats.halfnorm.logpdf(1, 0, 2) + stats.norm.logpdf(DATA["y"], 3).sum()
    assert posterior.findings.is_reliable()
    assert log_density_at(posterior, np.zeros((1, 3))) == pytest.approx(truth)


@pytest.mark.parametrize("build", [stanli.Model, stanli.bridgestan_model])
def test_the_layout_of_brms(build):
    parameters = """
    vector[2] b; vector[0] none; ordered[3] Intercept; vector<lower=0>[2] sd_1; matrix[2, 200] z_1;
    cholesky_factor_corr[2] L_1;
    """
    transformed = """
    matrix[200, 2] r_1; real lprior = 0;  // prior contributions to the log posterior
    r_1 = scaled(z_1, sd_1, L_1);
    lprior += normal_lpdf(b | 0, 1) + normal_lpdf(none | 0, 1);
    lprior += student_t_lpdf(Intercept | 3, 0, 2.5);
    lprior += student_t_lpdf(sd_1 | 3, 0, 2.5)
      - 2 * student_t_lccdf(0 | 3, 0, 2.5);
    lprior += lkj_corr_cholesky_lpdf(L_1 | 1);
    """
    model = """
    if (!prior_only) {
      vector[N] mu = X * b;
      for (n in 1:N) { mu[n] += r_1[g[n], 1]; target += log_inv_logit(Intercept[2] - mu[n]); }
    }
    target += lprior; target += std_normal_lpdf(to_vector(z_1));
    """
    functions = """
    matrix scaled(matrix z, vector sd, matrix L) { return (diag_pre_multiply(sd, L) * z)'; }
    """
    assert_mass(findings(parameters, model, transformed, functions, build=build), -np.log(6))


def test_the_evidence_under_a_half_normal():
    code = program("real<lower=0> m;", "m ~ normal(0, 1); y ~ normal(m, 1);")
    y, mean, sd = DATA["y"], DATA["y"].sum() / 13, 13**-0.5
    truth = stats.multivariate_normal.logpdf(y, cov=np.eye(12) + 1) + np.log(
        2 * special.ndtr(mean / sd)
    )
    draws = {"m": stats.truncnorm.rvs(-mean / sd, np.inf, mean, sd, 4000, random_state=0)}
    posterior = jc.from_stan(stanli.Model(stan_code=code, data=DATA), draws)
    assert_right(jc.warp_bridge(KEY, posterior), truth)


@pytest.mark.parametrize(
    ("parameters", "model", "named"),
    [
        ("vector[3] b;", "b[{1, 3}] ~ normal(0, 1);", "b[2]"),
        ("vector[2] b;", "b[2] ~ cauchy(0, 1);", "b[1]"),
        ("real a; real b;", "a ~ normal(0, 1); y ~ normal(a + b, 1);", "b"),
        ("real<lower=0> t;", "target += -log(t); y ~ normal(0, t);", "t"),
        ("real angle;", "angle ~ von_mises(0, 3);", "angle"),
        ("ordered[3] x;", "", "x"),
        ("vector[J] f;", "target += -dot_self(f[left] - f[right]);", "f"),
        ("vector[J] f;", "f[left] ~ student_t(3, f[right], 1);", "f"),
    ],
)
def test_an_improper_prior_is_named(parameters, model, named):
    found = findings(parameters, model)
    assert not found.is_reliable()
    assert f"prior of {named!r} is missing or improper" in found.messages(())[0]


@pytest.mark.parametrize(
    ("parameters", "model", "shown"),
    [
        (
            SCALE,
            PRIOR + "y ~ normal(m, t); target += -s * abs(m);",
            "line 6: target += -s * abs(m);",
        ),
        (SCALE, PRIOR + "y ~ normal(m, t); target += 12 * log(2);", "target += 12 * log(2);"),
        (SCALE, "both_lp(y, m, t);", "both_lp(y, m, t);"),
        (
            "real<lower=max(y)> b;",
            "b ~ exponential(1); y ~ uniform(-9, b);",
            "real<lower=max(y)> b;",
        ),
        ("real<lower=0, upper=1> p;", "target += 7 * log(p);", "target += 7 * log(p);"),
        (
            "real<lower=0, upper=1> p; vector[J] u;",
            "u ~ normal(0, 1); y ~ normal(u[g], p); target += J * log1m(p);",
            "target += J * log1m(p);",
        ),
        (
            "real<lower=0> r;",  # with the last term, the prior would be improper
            "r ~ gamma(1, 1); c ~ poisson(r); target += -12 * log1m_exp(-r);",
            "target += -12 * log1m_exp(-r);",
        ),
        ("vector[N] u;", "u ~ normal(0, 1); u ~ normal(y, s);", "u ~ normal(y, s);"),
        ("vector[J] u;", "u ~ normal(0, 1); sum(u) ~ normal(top, 1);", "sum(u) ~ normal(top, 1);"),
        ("real<lower=0, upper=9> m;", "m ~ normal(y, 1); c ~ poisson(m);", "m ~ normal(y, 1);"),
        ("real<lower=0, upper=9> m;", "m ~ normal(top, s);", "m ~ normal(top, s);"),
    ],
)
def test_a_statement_that_could_be_either_is_shown(parameters, model, shown):
    both = "void both_lp(vector z, real m, real t) { z ~ normal(m, t); [m, t] ~ normal(0, 1); }"
    found = findings(parameters, model, "", both)
    assert not found.is_reliable() and found.values["unclear_prior"]
    assert shown in found.messages(())[0]


@pytest.mark.parametrize(
    ("parameters", "prior", "truth"),
    [
        ("real<lower=0> x;", "target += log(x) - 2 * x;", -np.log(4)),
        ("real<lower=0> x;", "square(x) ~ gamma(2, 1); target += log(x);", HALF),
        (
            "vector<lower=0, upper=1>[2] x;",
            "x[1] ~ exponential(s); x[2] ~ exponential(s);",
            2 * stats.expon.logcdf(2),
        ),
        (
            "vector[J] x;",
            "x ~ normal(s, 1); sum(x) ~ normal(0, 0.25 * J);",
            stats.norm.logpdf(8, 0, 5**0.5),
        ),
    ],
)
def test_a_term_with_a_reason_to_be_prior_is_not_doubted(parameters, prior, truth):
    assert_mass(findings(parameters, prior + "y ~ normal(0, 1);"), truth)


def test_data_may_hold_infinities_and_nans():
    code = """
    data { vector[2] y; real low; real unused; } parameters { real<lower=0> m; }
    model { m ~ normal(fmax(low, 0), 1); if (is_inf(y[1]) && is_nan(unused)) y[2] ~ normal(m, 1); }
    """
    data = {"y": [np.inf, 3.0], "low": -np.inf, "unused": np.nan}
    posterior = jc.from_stan(stanli.Model(stan_code=code, data=data))
    assert_mass(posterior.findings, HALF)
    truth = stats.halfnorm.logpdf(1) + stats.norm.logpdf(3, 1)
    assert log_density_at(posterior, np.zeros((1, 1))) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("term", "truth"),
    [("-s * m^2", -np.log(5) / 2), ("normal_lpdf(m | s, 1)", stats.norm.logpdf(2, 0, 2**0.5))],
)
def test_both_remedies_for_an_unclear_statement_work(term, truth):
    prior, likelihood = "m ~ normal(0, 1);", "y ~ normal(m, 1);"
    as_prior = f"{prior} {likelihood} real lprior = {term}; target += lprior;"
    assert_mass(findings("real m;", as_prior), truth)
    as_likelihood = f"{prior} if (!prior_only) {{ {likelihood} target += {term}; }}"
    assert_mass(findings("real m;", as_likelihood), 0)

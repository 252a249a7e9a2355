"""`from_formula` and `compare_terms`, beside R's BayesFactor, an importance sampler and NUTS.

    python -m benchmarks.terms [published] [designs] [families] [cold] [linear] [search]

R needs the package BayesFactor. Times are processor time. A miss is in units of the joint error.
"""

import argparse
import io
import math
import signal
import subprocess
import tempfile
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import sample
from scipy import linalg, optimize, special, stats

import jaxcopula as jc
from benchmarks import submodels
from benchmarks.cold import _cold, _sampled, _timed
from benchmarks.tables import markdown

DATA = files("jaxcopula.studies") / "data"
PUZZLES = "RT ~ shape * color + (1|ID)"
_PATIENCE = 3  # regressionBF is stopped after so many times our own time
_DESIGNS = [
    "a * b",
    "a + x + z",
    "a * x",
    "x * z + b",
    "a * b + (1|g)",
    "a + x + (1|g)",
    "b * x + (1|g)",
    "b + (b|g)",
    "a + (1|g) + (1|h)",
    "a * b + x + (1|h)",
]


def _in_r(code: str, table: pd.DataFrame | None = None, seconds: int = 3600) -> pd.DataFrame:
    """Run code that reads the table `d`, and whose last value is a data frame."""
    with tempfile.TemporaryDirectory() as folder:
        (pd.DataFrame({"y": [0]}) if table is None else table).to_csv(Path(folder, "d.csv"))
        script = (
            "suppressMessages(library(BayesFactor)); options(BFprogress = FALSE); set.seed(0)\n"
        )
        script += 'd <- read.csv("d.csv", row.names = 1, stringsAsFactors = TRUE)\n'
        Path(folder, "job.R").write_text(script + f"write.csv({{{code}}}, row.names = FALSE)")
        command = ["sh", "-c", f"ulimit -t {seconds}; exec Rscript job.R"]
        printed = subprocess.check_output(command, cwd=folder, text=True)
    return pd.read_csv(io.StringIO(printed))


def _compare(
    formula: str, table: pd.DataFrame, seed: int = 0, **options: object
) -> jc.TermComparison:
    posterior = jc.from_formula(formula, table, options.pop("family", "gaussian"))
    return jc.compare_terms(jax.random.key(seed), posterior, progress=False, **options)


def _verdict(misses: np.ndarray, errors: np.ndarray, *comparisons: jc.TermComparison) -> list[str]:
    scores = np.asarray(misses) / errors
    flagged = "" if all(x.reliable for x in comparisons) else ", FLAGGED"
    rms, worst = np.sqrt(np.mean(scores**2)), np.abs(scores).max()
    return [str(len(scores)), f"{np.abs(misses).max():.4f}", f"{rms:.2f}", f"{worst:.1f}{flagged}"]


_VERDICT = ["values", "largest gap", "RMS miss", "worst miss"]


def published() -> str:
    """Long runs of R's BayesFactor, of which the last digit is uncertain."""
    teeth, attitude = _in_r("ToothGrowth"), _in_r("attitude")
    both, dose = "shape + color + ", "supp + C(dose)"
    puzzles = {
        "shape + ": 1.0525,
        "color + ": 1.0525,
        both: 2.4755,
        both + "shape:color + ": 1.4897,
    }
    growth = {"supp": 0.1813, "C(dose)": 29.2372, dose: 33.292, dose + " + supp:C(dose)": 34.29}
    cases = [
        (PUZZLES, pd.read_csv(DATA / "puzzles.csv"), {x + "(1|ID)": y for x, y in puzzles.items()}),
        ("len ~ supp * C(dose)", teeth, growth),
        ("len ~ supp + dose", teeth, {"supp + dose": 29.73}),
        ("rating ~ complaints + learning", attitude, {"complaints + learning": 12.2418}),
    ]
    rows = []
    for formula, table, expected in cases:
        comparison = _compare(formula, table)
        for name, value in expected.items():
            found, error = (comparison[name][f"log_bayes_factor_null{x}"] for x in ("", "_error"))
            rows.append([name.replace("|", r"\|"), value, f"{found:.4f} +/- {error:.4f}"])
    return markdown(["model", "R", "ours"], rows)


def _random_table(seed: int) -> pd.DataFrame:
    """Unbalanced factors, two kinds of group, and covariates that are correlated with them."""
    random = np.random.default_rng(seed)
    count, table = random.integers(30, 150), {}
    y = random.normal(size=count)
    for name, most in {"a": 5, "b": 3, "g": 13, "h": 7}.items():
        size = random.integers(max(2, most // 2), most + 1)
        codes = random.choice(size, count, p=random.dirichlet(np.full(size, 4)))
        table[name] = [f"{name}{code}" for code in codes]
        y += random.normal(0, random.choice([0, 0.3, 1]), size)[codes]
    x = random.normal(size=count) + codes / 3
    z = random.exponential(size=count) + x / 2
    y += random.normal(0, 0.3, 2) @ [x, z]
    return pd.DataFrame({"y": 100 + 15 * y, "x": 1990 + 10 * x, "z": z, **table})


def designs() -> str:
    rows, every = [], []
    for seed, terms in enumerate(_DESIGNS * 2):
        table = _random_table(seed)
        comparison = _compare(f"y ~ {terms}", table, seed)
        ours = comparison.to_dataframe()
        names = ours.index.str.replace(r"\((?:1|(\w))\|(\w)\)", r"\1:\2", regex=True)
        names = names.str.replace(r"(^| ):", r"\1", regex=True)
        code = 'lmBF(as.formula(paste("y ~", f)), d, c("g", "h"), iterations = 30000)'
        code = f'if (f == "1") data.frame(bf = 0, error = 0) else extractBF({code}, TRUE)[1:2]'
        theirs = _in_r(f"do.call(rbind, lapply(c{tuple(names)}, function(f) {code}))", table)
        is_null = (ours.log_bayes_factor_null_error == 0).to_numpy()
        null, theirs, ours = theirs[is_null].iloc[0], theirs[~is_null], ours[~is_null]
        misses = ours.log_bayes_factor_null.to_numpy() - (theirs.bf.to_numpy() - null.bf)
        errors = np.hypot(ours.log_bayes_factor_null_error.to_numpy(), theirs.error.to_numpy())
        every.append([misses, np.hypot(errors, null.error)])
        rows.append([terms.replace("|", r"\|"), len(table), *_verdict(*every[-1], comparison)])
    rows.append(["all", "", *_verdict(*np.hstack(every))])
    return markdown(["design", "rows", *_VERDICT], rows)


def _by_importance(table: pd.DataFrame, family: str, terms: list[str]) -> tuple[float, float]:
    """Sample the coefficients and the log g's in NumPy, with orthonormal contrasts."""
    y, n = table.k.to_numpy(float), table.n.to_numpy(float)
    rate, is_poisson = y.sum() / n.sum(), family == "poisson"
    centre = np.log(rate) if is_poisson else special.logit(rate)
    unit = 1 / np.sqrt(y.mean() if is_poisson else rate * (1 - rate))
    blocks = []  # columns whose coefficients are independent, and their scale
    if numeric := [x for x in terms if x in ("x", "z")]:
        x = table[numeric].to_numpy() - np.average(table[numeric], 0, n)
        blocks.append((x @ np.linalg.inv(linalg.cholesky(x.T * n @ x / n.sum())), 2**0.5 / 4))
    if "a" in terms:
        levels = pd.get_dummies(table.a).to_numpy(float)
        blocks.append((levels @ linalg.helmert(levels.shape[1]).T, 0.5))
    if "(1|g)" in terms:
        blocks.append((pd.get_dummies(table.g).to_numpy(float), 1.0))
    design = np.hstack([np.ones((len(y), 1)), *(columns for columns, _ in blocks)])
    owners = np.repeat(np.arange(len(blocks)), [columns.shape[1] for columns, _ in blocks])
    scales, width = np.array([scale for _, scale in blocks]), design.shape[1]

    def log_joint(points: np.ndarray) -> np.ndarray:
        linear, log_g = points[:, :width] @ design.T, points[:, width:]
        if is_poisson:
            total = (y * (linear + np.log(n)) - n * np.exp(linear) - special.gammaln(y + 1)).sum(1)
        else:
            total = (y * linear - n * np.logaddexp(0, linear) + np.log(special.comb(n, y))).sum(1)
        total += stats.norm.logpdf(points[:, 0], centre, 10)
        spreads = unit * np.exp(log_g[:, owners.astype(int)] / 2)
        total += stats.norm.logpdf(points[:, 1:width], 0, spreads).sum(axis=1)
        return total + (stats.invgamma.logpdf(np.exp(log_g), 0.5, 0, scales**2 / 2) + log_g).sum(1)

    start = np.concatenate([[centre], np.zeros(width - 1), np.log(scales**2)])
    peak = optimize.minimize(lambda x: -log_joint(x[None])[0], start)
    mean, shape, random = peak.x, 2 * peak.hess_inv, np.random.default_rng(0)
    for count in 10_000, 10_000, 10_000, 50_000:
        proposal = stats.multivariate_t(mean, shape, df=5, seed=random)
        points = proposal.rvs(count).reshape(count, -1)
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(log_joint(points), nan=-np.inf) - proposal.logpdf(points)
        weights = special.softmax(ratios)
        mean, shape = weights @ points, np.atleast_2d(np.cov(points.T, aweights=weights))
    return special.logsumexp(ratios) - np.log(count), np.sqrt(weights @ weights - 1 / count)


def families() -> str:
    rows = []
    forms = {"bernoulli": "k ~ ", "binomial": "p(k, n) ~ ", "poisson": "k ~ offset(log(n)) + "}
    cases = [*((family, "a + x + z") for family in forms), ("binomial", "a + x + (1|g)")]
    for seed, (family, terms) in enumerate(cases):
        table, random = _random_table(100 + seed), np.random.default_rng(seed)
        linear = stats.zscore(table.y) - 0.5
        table["n"] = 1 if family == "bernoulli" else random.integers(1, 8, len(table))
        if family == "poisson":
            table["k"] = random.poisson(table.n * np.exp(linear / 2))
        else:
            table["k"] = random.binomial(table.n, special.expit(linear))
        ours = _compare(forms[family] + terms, table, seed, family=family)
        truth, error = np.transpose(
            [_by_importance(table, family, x.split(" + ")) for x in ours.names]
        )
        verdict = _verdict(ours.log_evidence - truth, np.hypot(ours.std_error, error), ours)
        rows.append([family, terms.replace("|", r"\|"), *verdict])
    return markdown(["family", "terms", *_VERDICT], rows)


def _puzzles(table: pd.DataFrame) -> None:
    """The full model, with a vague but proper prior in place of each flat one."""
    shape, color = (np.where(table[x] == table[x][0], 1, -1) / 2**0.5 for x in ("shape", "color"))
    sigma = sample("sigma", dist.LogNormal(0, 3))
    g = sample("g", dist.InverseGamma(0.5, np.array([0.5, 0.5, 0.5, 1]) ** 2 / 2))
    effects = sample("effects", dist.Normal(0, sigma * g[:3] ** 0.5))
    people = sample("people", dist.Normal(0, sigma * g[3] ** 0.5).expand([12]))
    mean = sample("mean", dist.Normal(0, 100)) + people[table.ID.to_numpy() - 1]
    mean += effects @ np.stack([shape, color, shape * color])
    sample("RT", dist.Normal(mean, sigma), obs=table.RT.to_numpy())


def _first_call(job: str) -> float:
    puzzles, everything = pd.read_csv(DATA / "puzzles.csv"), np.ones(10)
    births = pd.DataFrame(submodels.DESIGN).add_prefix("x")
    formula, mapping = "low ~ " + " + ".join(births), {f"x{i}": ("slopes", i) for i in range(10)}
    jobs: dict[str, Callable[[], object]] = {
        "puzzles": lambda: repr(_compare(PUZZLES, puzzles)),
        "puzzles by NUTS": lambda: _sampled(lambda: _puzzles(puzzles)),
        "birthweight": lambda: repr(
            _compare(formula, births.assign(low=submodels.LOW), family="bernoulli")
        ),
        "birthweight in NumPyro": lambda: repr(
            jc.compare_terms(
                jax.random.key(0), submodels.build(everything), mapping, progress=False
            )
        ),
        "birthweight by NUTS": lambda: _sampled(submodels.model, everything),
    }
    return _timed(jobs[job])[1]


def cold() -> str:
    jobs = ["puzzles", "puzzles by NUTS", "birthweight"]
    jobs += ["birthweight in NumPyro", "birthweight by NUTS"]
    return markdown(["new process", "seconds"], [[x, f"{_cold(_first_call, x):.1f}"] for x in jobs])


def _regression(size: int) -> tuple[str, pd.DataFrame]:
    """Neighbouring predictors have a correlation of 0.6, and every third matters, less and less."""
    random = np.random.default_rng(size)
    x = random.multivariate_normal(np.zeros(size), linalg.toeplitz(0.6 ** np.arange(size)), 200)
    y = x[:, ::3] @ (0.5 * (-0.7) ** np.arange(size // 3)) + random.normal(size=200)
    table = pd.DataFrame(x).add_prefix("x")
    return "y ~ " + " + ".join(table), table.assign(y=y)


def linear() -> str:
    formula, table = _regression(15)
    seconds = []
    for seed in range(2):
        ours, spent = _timed(lambda seed=seed: _compare(formula, table, seed))
        seconds.append(spent)
    limit = math.ceil(_PATIENCE * seconds[1])
    try:
        code = (
            f"t <- system.time(regressionBF({formula}, d)); data.frame(seconds = t[[1]] + t[[2]])"
        )
        theirs = f"{_in_r(code, table, limit).seconds[0]:.1f}"
    except subprocess.CalledProcessError as error:
        if error.returncode not in (-signal.SIGXCPU, -signal.SIGKILL):
            raise
        theirs = f"unfinished at {limit}"
    some = ours.to_dataframe().drop("1").iloc[::100]
    code = 'function(f) extractBF(lmBF(as.formula(paste("y ~", f)), d), TRUE)$bf'
    exact = _in_r(f"data.frame(bf = sapply(c{tuple(some.index)}, {code}))", table).bf.to_numpy()
    # Each model's own error is judged against the exact evidence of the intercept alone.
    null = jc.evidence(jax.random.key(0), jc.from_formula("y ~ 1", table)).log_evidence
    row = [*(f"{x:.1f}" for x in seconds), theirs]
    row += _verdict(some.log_evidence - null - exact, some.std_error, ours)
    return markdown(["first call", "warm", "regressionBF", *_VERDICT], [row])


def search() -> str:
    def terms(comparison: jc.TermComparison) -> np.ndarray:
        return comparison.to_dataframe("terms")[["probability", "probability_error"]].to_numpy().T

    rows = []
    for size, budgets in (15, (2**15, 2**11, 2**11)), (30, (2**13,) * 3):
        runs = [_compare(*_regression(size), seed, max_models=x) for seed, x in enumerate(budgets)]
        chances, errors = np.stack([*map(terms, runs)], axis=1)
        misses, errors = chances[1:] - chances[0], np.hypot(errors[1:], errors[0])
        is_open = np.abs(chances[0] - 0.5) < 0.499  # beyond that, only a bound is claimed
        verdict = _verdict(misses[:, is_open].ravel(), errors[:, is_open].ravel(), *runs)
        rows.append(
            [size, budgets[1], "another key" if runs[0].is_searched else "the list", *verdict]
        )
    return markdown(["predictors", "max_models", "against", *_VERDICT], rows)


PARTS = {part.__name__: part for part in (published, designs, families, cold, linear, search)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    for name in parser.parse_args().parts or PARTS:
        print(f"{name}\n\n{PARTS[name]()}\n", flush=True)

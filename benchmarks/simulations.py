"""`simulate` against exact answers: python -m benchmarks.simulations faults | power | mixed

`faults` plants the two faults of Modrak, Stroppel and Buerkner (arXiv:2508.11814), `power` has a
closed form, and `mixed` repeats their study of four mixed models.
"""

import argparse
import dataclasses
import functools
import time

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import stats

import jaxcopula as jc
from benchmarks.many.models import mixed_model, mixed_truths

KEY = jax.random.key(0)
NUM_TRIALS, TRIAL_SIZE = 50, 500
PREDICTORS = {"neither": (), "first": (0,), "second": (1,), "both": (0, 1)}


def poisson():
    sample("y", dist.Poisson(3.0).expand([25]))


def negative_binomial():
    sample("y", dist.NegativeBinomial2(3.0, 5.0).expand([25]))


def faults(_: argparse.Namespace) -> None:
    models = {"Poisson": poisson, "negative binomial": negative_binomial}
    whole = jc.simulate(KEY, models, NUM_TRIALS * TRIAL_SIZE)
    shifts = {"none": 0.0, "add 2": 2.0}
    shifts["noise of deviation 2"] = np.random.default_rng(0).normal(0, 2, len(whole.true_model))
    for fault, shift in shifts.items():
        logs = np.array(whole.results.log_evidence)
        logs[:, 0] += shift
        results, alarms = dataclasses.replace(whole.results, log_evidence=logs), 0
        for rows in np.arange(len(logs)).reshape(NUM_TRIALS, -1):
            part = jax.tree.map(lambda x, rows=rows: np.asarray(x)[rows], results)
            trial = dataclasses.replace(whole, true_model=whole.true_model[rows], results=part)
            alarms += not trial.calibrated
        print(f"Fault: {fault}. Alarms in {alarms} of {NUM_TRIALS} trials.")


def exact_power(size: float, threshold: float) -> float:
    """An estimate has the variance 2 / size, the effect's prior has 1 / 2, and it is truly 0.5."""
    ratio, shift = size / 4, 0.5 / np.sqrt(2 / size)
    edge = np.sqrt((np.log1p(ratio) + 2 * np.log(threshold)) * (1 + 1 / ratio))
    return stats.norm.cdf(shift - edge) + stats.norm.cdf(-shift - edge)


def estimate(size: int, has_effect: bool, integrated: bool = False) -> None:
    variance, effect = 2 / size, 0.0
    if has_effect and integrated:
        variance += 0.5
    elif has_effect:
        effect = sample("effect", dist.Normal(0, 0.5**0.5))
    sample("y", dist.Normal(effect, variance**0.5))


def power(arguments: argparse.Namespace) -> None:
    def study(size: int, count: int, design, integrated: bool) -> jc.SimulationStudy:
        models = {
            name: functools.partial(estimate, size, name == "effect", integrated)
            for name in ("null", "effect")
        }
        key = jax.random.fold_in(KEY, size)
        return jc.simulate(key, models, count, prior=[0, 1], design={"effect": design})

    found = study(100, arguments.count, {"effect": 0.5}, False)
    rates, y = found.rates(10)["effect"], found.data["y"]
    exact = stats.norm.logpdf(y, 0, 0.52**0.5) - stats.norm.logpdf(y, 0, 0.02**0.5) > np.log(10)
    print(f"Power {rates['right']:.4f} +/- {rates['right_error']:.4f}, exactly", end=" ")
    print(
        f"{exact_power(100, 10):.5f}; these data sets' exact Bayes factors give {exact.mean():.4f}"
    )

    # With the effect integrated out by hand, no size needs a long compilation.
    studies = {}
    for size in 120, 145, 170:
        design = jax.jit(lambda key, n=size: {"y": dist.Normal(0.5, (2 / n) ** 0.5).sample(key)})
        studies[size] = study(size, 20_000, design, True)
    size, error = jc.sample_size(studies, "effect", power=0.95, threshold=6)
    least = next(n for n in range(1, 999) if exact_power(n, 6) >= 0.95)
    print(f"Sample size {size:.1f} +/- {error:.1f}, exactly {least}")


def mixed(arguments: argparse.Namespace) -> None:
    def model(predictors: tuple[int, ...]) -> None:
        mixed_model({"x": sample("x", dist.Normal().expand([60, 2])), "y": None}, predictors)

    models = {name: functools.partial(model, x) for name, x in PREDICTORS.items()}
    start, count = time.process_time(), arguments.count
    study = jc.simulate(KEY, models, count, observed=["x", "y"], checkpoint=arguments.checkpoint)
    print(study, f"\nProcessor time: {time.process_time() - start:.0f} s", flush=True)
    exact = np.array(
        [
            [next(mixed_truths({"x": x, "y": y}, own)) for own in PREDICTORS.values()]
            + stats.norm.logpdf(x).sum()
            for x, y in zip(study.data["x"], study.data["y"], strict=True)
        ]
    )
    misses = np.asarray(study.results.log_evidence) - exact
    ratios = misses / np.asarray(study.results.std_error)
    print(
        f"RMSE against the grid: {np.mean(misses**2) ** 0.5:.4f}, at worst {abs(misses).max():.3f}"
    )
    print(f"RMS of the misses over their errors: {np.mean(ratios**2) ** 0.5:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser, parts = argparse.ArgumentParser(), {x.__name__: x for x in (faults, power, mixed)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--count", type=int, default=2000, help="data sets, for power and mixed")
    parser.add_argument("--checkpoint", help="a folder, for mixed")
    chosen = parser.parse_args()
    parts[chosen.part](chosen)

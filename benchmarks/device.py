"""The main jobs on whatever device JAX has, each checked against its truth and timed.

    python -m benchmarks.device
    python -m benchmarks.device --count 100 --replicates 4  # a short form

On an accelerator they then run again on the same machine's CPU, in another process. Times are by
the wall clock, and a cold one includes compiling. The exit status is 1 if any answer is wrong.
"""

import argparse
import dataclasses
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import optimize, special, stats

import jaxcopula as jc
from benchmarks.draws import nuts
from benchmarks.many import run as many
from benchmarks.store import Store, is_wrong
from benchmarks.tables import markdown
from jaxcopula.studies import birthweight
from jaxcopula.studies._tables import skewt
from jaxcopula.studies._tables.run import run_study

STORE = Store("device")
_BRIDGES = "LB", "CLB-cross"  # the methods of the study that should have no bias
_MOST_RMSE, _LEAST_RELIABLE, _MOST_WRONG = 0.04, 0.99, 0.002


class Job(NamedTuple):
    name: str
    run: Callable[[], Any]
    check: Callable[[Any], tuple[bool, str]]  # whether the answer is right, and how close it is


def _scales(design: np.ndarray) -> np.ndarray:
    return np.where(np.arange(design.shape[1]) == 0, 10.0, 2.5)


def _regression(data: tuple[np.ndarray, np.ndarray]) -> None:
    design, low = data
    coefficients = sample("coefficients", dist.Cauchy(0, _scales(design)))
    sample("low", dist.Bernoulli(logits=design @ coefficients), obs=low)


def _by_importance_sampling(design: np.ndarray, low: np.ndarray) -> float:
    """Draw from a t at the mode, in NumPy and SciPy alone. The error is about 0.002."""
    signed = design * np.where(low, 1, -1)[:, None]

    def log_density(points: np.ndarray) -> np.ndarray:
        prior = stats.cauchy.logpdf(points, 0, _scales(design)).sum(axis=-1)
        return prior + special.log_expit(points @ signed.T).sum(axis=-1)

    mode = optimize.minimize(lambda x: -log_density(x), np.zeros(design.shape[1])).x
    variances = special.expit(design @ mode) * special.expit(-design @ mode)
    precision = (design.T * variances) @ design + np.diag(_scales(design) ** -2)
    proposal = stats.multivariate_t(mode, np.linalg.inv(precision), df=6, seed=0)
    batches = (proposal.rvs(20_000) for _ in range(25))
    log_weights = np.concatenate([log_density(x) - proposal.logpdf(x) for x in batches])
    return float(special.logsumexp(log_weights) - np.log(len(log_weights)))


def comparison() -> Job:
    with jax.enable_x64(True):
        data = {name: jax.device_get(birthweight.model(name)[:2]) for name in birthweight.TERMS}

    def run() -> dict[str, jc.Evidence]:
        results = {}
        for number, (name, own) in enumerate(data.items()):
            sampling, estimating = jax.random.split(jax.random.key(number))
            posterior = jc.from_numpyro(_regression, nuts(_regression)(sampling, own), (own,))
            results[name] = jc.evidence(estimating, posterior, progress=False)
        jc.compare(results)
        return results

    def check(results: dict[str, jc.Evidence]) -> tuple[bool, str]:
        is_right, worst = True, 0.0
        for name, result in results.items():
            truth = STORE.get(name, "truth", lambda x=data[name]: _by_importance_sampling(*x))
            miss = float(result.log_evidence) - truth
            is_right &= bool(result.reliable) and not is_wrong(miss, float(result.std_error))
            worst = max(worst, abs(miss))
        return is_right, f"worst miss {worst:.3f}"

    return Job("birthweight: NUTS and evidence, 3 models", run, check)


def mixed_model(count: int) -> Job:
    def check(results: jc.Evidence) -> tuple[bool, str]:
        found = many.scores(results, many.truths("mixed", count))
        error, reliable, wrong = found["RMSE"], found["reliable"], found["silently wrong"]
        is_right = error <= _MOST_RMSE and reliable >= _LEAST_RELIABLE
        words = f"RMSE {error:.3f}, {reliable:.1%} reliable, {wrong} silently wrong"
        return is_right and wrong <= _MOST_WRONG * count, words

    return Job(f"evidence_many: {count:,} mixed models", many.job("mixed", count), check)


def study_cell(count: int) -> Job:
    study = dataclasses.replace(skewt.STUDY, cells=lambda: [skewt.cell(5, 10, 0.5)])
    labels = [method.label for method in study.methods if method.default_limit is None]

    def check(rows: list[Any]) -> tuple[bool, str]:
        if failed := [row.method for row in rows if row.failed]:
            return False, f"no estimate from {', '.join(failed)}"
        bridges = [row for row in rows if row.method in _BRIDGES]
        is_right = not any(is_wrong(row.mean, row.sd / count**0.5) for row in bridges)
        return is_right, ", ".join(f"{row.method} off by {row.mean:.4f}" for row in bridges)

    def run() -> list[Any]:
        return run_study(study, num_replicates=count, seed=0, labels=labels)

    return Job(f"skew t study: a cell of {count} replicates", run, check)


def _measure(job: Job) -> dict[str, Any]:
    seconds = []
    for _ in "cold", "warm":
        started = time.perf_counter()
        answer = jax.block_until_ready(job.run())
        seconds.append(time.perf_counter() - started)
    is_right, words = job.check(answer)
    print(f"{job.name}: {words}", file=sys.stderr, flush=True)
    return {"job": job.name, "seconds": seconds, "is_right": is_right, "words": words}


def _on_the_cpu() -> list[dict[str, Any]]:
    command = [sys.executable, "-m", "benchmarks.device", *sys.argv[1:], "--json"]
    settings = os.environ | {"JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output(command, env=settings).splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=1000, help="data sets of the mixed model")
    parser.add_argument("--replicates", type=int, default=50, help="of the study, at least 2")
    parser.add_argument("--json", action="store_true", help="this device's figures, unformatted")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jc.EvidenceWarning)  # the checks count the flags
    jobs = comparison(), mixed_model(options.count), study_cell(options.replicates)
    found = list(map(_measure, jobs))
    if options.json:
        print(json.dumps(found))
        return
    device = jax.devices()[0]
    runs = {f"{jax.device_count()} x {device.device_kind}": found}
    if device.platform != "cpu":
        runs["cpu"] = _on_the_cpu()
    rows = [
        [x["job"], name, *(f"{t:.1f}" for t in x["seconds"]), _verdict(x)]
        for alike in zip(*runs.values(), strict=True)
        for name, x in zip(runs, alike, strict=True)
    ]
    print(markdown(["job", "device", "cold, s", "warm, s", "against the truth"], rows))
    sys.exit(not all(x["is_right"] for figures in runs.values() for x in figures))


def _verdict(figures: dict[str, Any]) -> str:
    return f"{'right' if figures['is_right'] else 'WRONG'}: {figures['words']}"


if __name__ == "__main__":
    main()

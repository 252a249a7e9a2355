"""`evidence_many` on six models with exact truths, and its speed beside Stan, R and BlackJAX.

    python -m benchmarks.many accuracy    # 2,000 data sets of each model
    python -m benchmarks.many peers       # the mixed model, side by side; it needs R
    python -m benchmarks.many peers --short  # Stan and R get four data sets, and BlackJAX none
    python -m benchmarks.many scaling --count 10000  # a tenth of that, and ten times with a kill
    python -m benchmarks.many lowering    # for CUDA and TPU, in float32

Truths and the results of `accuracy` are kept, so it resumes. Times are processor time, on all
cores together.
"""

import argparse
import functools
import itertools
import multiprocessing
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcopula as jc
from benchmarks.many.models import MODELS, Data
from benchmarks.processes import in_a_new_process
from benchmarks.store import Store, code_version
from benchmarks.tables import markdown

STORE = Store("many")
_KEY, _CHECKED_TWICE = 1, 20
_FOR_PEERS, _FOR_PEERS_IF_SHORT, _FEW = 24, 4, 60


def _rows(data: Data, rows: Any) -> Data:
    return jax.tree.map(lambda x: x[rows], data)


def _timed(work: Callable[[], Any]) -> Any:
    started = time.process_time()
    return jax.block_until_ready(work()), time.process_time() - started


def job(name: str, count: int, **options: Any) -> Callable[[], jc.Evidence]:
    model = MODELS[name]()
    data = model.simulate(count)
    return lambda: jc.evidence_many(jax.random.key(_KEY), model.build, data, **options)


def truths(name: str, count: int) -> np.ndarray:
    def compute() -> list[float]:
        model = MODELS[name]()
        data, found = model.simulate(count), []
        for row in range(count):
            methods = itertools.islice(model.truths(_rows(data, row)), 1 + (row < _CHECKED_TWICE))
            found.append(values := list(methods))
            assert np.ptp(values) < 0.005, (name, row, values)
        return [values[0] for values in found]

    return np.array(STORE.get(name, f"truths-{count}", compute))


def scores(results: jc.Evidence, truth: np.ndarray) -> dict[str, float]:
    misses, errors = np.asarray(results.log_evidence) - truth, np.asarray(results.std_error)
    reliable = np.asarray(results.reliable)
    passes = np.asarray(results.diagnostics["num_passes"])
    return {
        "RMSE": float(np.sqrt(np.mean(misses**2))),
        "reliable": float(reliable.mean()),
        "covered": float(np.mean(abs(misses) < 1.96 * errors)),
        "silently wrong": int(np.sum(reliable & (abs(misses) > np.maximum(4 * errors, 0.1)))),
        "passed again": float(np.mean(passes > 1)),
    }


def accuracy(options: argparse.Namespace) -> None:
    def run(name: str) -> dict[str, float]:
        results, seconds = _timed(job(name, options.count))
        return scores(results, truths(name, options.count)) | {"seconds, cold": round(seconds)}

    rows, label = [], f"{options.count}-{options.dtype}-{code_version()}"
    for name in options.models:
        if options.again:
            STORE.forget(name, label)
        found = STORE.get(name, label, functools.partial(run, name))
        rows.append([name, *(f"{value:.4g}" for value in found.values())])
        print(name, found, flush=True)
        jax.clear_caches()
    print(markdown(["model", *found], rows))


def _from_cold(count: int, dtype: str) -> tuple[np.ndarray, float]:
    _set_up(dtype)
    jax.config.update("jax_enable_compilation_cache", False)
    results, seconds = _timed(job("mixed", count))
    return np.asarray(results.log_evidence), seconds


def peers(options: argparse.Namespace) -> None:
    from benchmarks.many import peers

    count, data = options.count, MODELS["mixed"]().simulate(options.count)
    truth, rows, run = truths("mixed", count), [], job("mixed", count)

    def add(method: str, estimates: Any, seconds: float) -> None:
        misses = np.asarray(estimates) - truth[: len(estimates)]
        errors = f"{np.sqrt(np.mean(misses**2)):.3f}, {np.median(abs(misses)):.3f}"
        rows.append([method, len(misses), errors, seconds])
        print(rows[-1], flush=True)

    num_theirs = min(count, _FOR_PEERS_IF_SHORT if options.short else _FOR_PEERS)
    estimates, in_stan, in_r = zip(
        *(peers.stan_and_r(_rows(data, row)) for row in range(num_theirs)), strict=True
    )
    add("stanli and R's bridgesampling", estimates, np.mean(in_stan) + np.mean(in_r))
    print(f"Stan alone takes {np.mean(in_stan):.3g} s.")
    estimates, seconds = in_a_new_process(_from_cold, min(count, _FEW), options.dtype)
    add("evidence_many, in a new process", estimates, seconds / len(estimates))
    for start in "cold", "warm":
        results, seconds = _timed(run)
        add(f"evidence_many, {start}", results.log_evidence, seconds / count)
    print(scores(results, truth))
    keys, few = jax.random.split(jax.random.key(0), num_theirs), _rows(data, slice(num_theirs))
    for size in () if options.short else (256, 2048):
        smc = jax.jit(jax.vmap(functools.partial(peers.tempered_smc, size=size)))
        estimates, seconds = _timed(functools.partial(smc.lower(keys, few).compile(), keys, few))
        add(f"BlackJAX's SMC, {size:,} particles", estimates, seconds / num_theirs)
    table = [[*row[:3], f"{row[3]:.3g}", f"{rows[0][3] / row[3]:.3g}"] for row in rows]
    print(
        markdown(
            ["method", "data sets", "RMSE, median miss", "seconds each", "times as fast"], table
        )
    )

    def density(flat: Any) -> Any:
        return peers.log_prior(flat) + peers.log_likelihood(flat, _rows(data, 0))

    gradients = jax.jit(lambda x: jax.lax.map(jax.vmap(jax.value_and_grad(density)), x))
    points = jax.block_until_ready(jax.random.normal(keys[0], (1000, 256, 20)))
    jax.block_until_ready(gradients(points))
    each = _timed(lambda: gradients(points))[1] / (1000 * 256)
    spent = float(np.mean(results.diagnostics["num_evaluations"]))
    print(
        f"A data set takes {spent:,.0f} evaluations. As bare gradients, at {each * 1e6:.2f} "
        f"microseconds each, they would be {spent * each / rows[3][3]:.0%} of its warm time."
    )


def _scale(counts: list[int], folder: str | None, dtype: str) -> list[list[Any]]:
    _set_up(dtype)
    rows = []
    for count in counts:
        results, seconds = _timed(job("normal mean", count, checkpoint=folder))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows.append([count, f"{seconds:.0f}", f"{peak:.2f}", int(results.reliable.sum())])
        print(rows[-1], flush=True)
    return rows


def scaling(options: argparse.Namespace) -> None:
    """The first row is cold. The last resumes a run that was killed once it had written results."""
    context, count = multiprocessing.get_context("spawn"), options.count
    rows = in_a_new_process(_scale, [count // 10] * 2 + [count], None, options.dtype)
    with tempfile.TemporaryDirectory() as folder:
        killed = context.Process(target=_scale, args=([10 * count], folder, options.dtype))
        killed.start()
        while killed.is_alive() and len(list(Path(folder).rglob("*.npz"))) < 10:
            time.sleep(1)
        killed.kill()
        killed.join()
        rows += in_a_new_process(_scale, [10 * count], folder, options.dtype)
    print(markdown(["data sets", "seconds", "peak GB so far", "reliable"], rows))


def lowering(options: argparse.Namespace) -> None:
    for name in options.models:
        model = MODELS[name]()
        data, key = model.simulate(8), jax.random.key(_KEY)
        plan = jc.plan(key, [model.build(_rows(data, row)) for row in range(8)], target_error=0.03)
        one = functools.partial(_planned, model.build, plan)
        traced = jax.jit(jax.vmap(one, (None, 0))).trace(key, data)
        texts = [traced.lower(lowering_platforms=(x,)).as_text() for x in ("cuda", "tpu")]
        found = [word for word in ("callback", "f64>", "lapack") if any(word in x for x in texts)]
        print(f"{name}: {', '.join(found) or 'no callback, float64 or LAPACK'}", flush=True)


def _planned(build: Callable[[Data], jc.Posterior], plan: jc.Plan, key: Any, data: Data) -> Any:
    return jc.evidence(key, build(data), plan=plan)


def _set_up(dtype: str) -> None:
    jax.config.update("jax_enable_x64", dtype == "float64")
    warnings.simplefilter("ignore", jc.EvidenceWarning)  # flags are counted instead


def main() -> None:
    steps = {step.__name__: step for step in (accuracy, peers, scaling, lowering)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("step", choices=steps)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS)[:6])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    parser.add_argument("--again", action="store_true", help="forget the results, not the truths")
    parser.add_argument("--short", action="store_true", help="keep the peers' part short")
    options = parser.parse_args()
    _set_up(options.dtype)
    steps[options.step](options)

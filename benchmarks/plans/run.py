"""A plan from one data set, on twenty others under `jit(vmap(...))`, beside plain calls.

    python -m benchmarks.plans

The step `portable` works in float32. It lowers each route for CUDA and TPU, runs it warm with
transfers forbidden, and compares `replicate` on one CPU device and on four. Data, truths and
results are kept, so a run resumes. Each step of each route has a process of its own.
"""

import argparse
import functools
import multiprocessing
import os
import pickle
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxcopula as jc
from benchmarks.accuracy_report import markdown
from benchmarks.plans.routes import ROUTES, Route
from benchmarks.store import Store, is_wrong, summary

STORE = Store("plans")
_OTHERS, _UNSUITED = range(1, 21), range(100, 104)
_BATCH = 2


@functools.cache
def route(name: str) -> Route:
    return ROUTES[name]()


def data_set(name: str, seed: int) -> tuple[Any, float]:
    path, chosen = STORE.path(name, f"{seed}.pickle"), route(name)
    if not path.exists():
        data = jax.device_get((chosen.unsuited if seed in _UNSUITED else chosen.simulate)(seed))
        path.write_bytes(pickle.dumps((data, chosen.truth(data))))
    return pickle.loads(path.read_bytes())


def _seeds(name: str) -> list[int]:
    return [*_OTHERS, *_UNSUITED] if route(name).unsuited else [*_OTHERS]


def _stacked(name: str, seeds: list[int]) -> Any:
    return jax.tree.map(
        lambda *x: jax.numpy.asarray(np.stack(x)), *(data_set(name, x)[0] for x in seeds)
    )


def _planned(name: str) -> Any:
    build = route(name).build
    plan = jc.plan(jax.random.key(0), build(data_set(name, 0)[0]))
    print(plan, flush=True)
    return lambda key, data: jc.evidence(key, build(data), plan=plan)


def _run(name: str, seed: int, result: jc.Evidence) -> dict[str, Any]:
    return summary(result) | {"miss": float(result.log_evidence) - data_set(name, seed)[1]}


def prepare(name: str) -> bool:
    return all(data_set(name, seed) for seed in (0, *_seeds(name)))


def plain(name: str) -> list[dict[str, Any]]:
    posteriors = ((seed, route(name).build(data_set(name, seed)[0])) for seed in _OTHERS)
    return [_run(name, seed, jc.evidence(jax.random.key(seed), x)) for seed, x in posteriors]


def planned(name: str) -> list[dict[str, Any]]:
    estimate, runs = jax.jit(jax.vmap(_planned(name))), []
    for seeds in np.reshape(_seeds(name), (-1, _BATCH)).tolist():
        started = time.process_time()
        results = jax.device_get(
            estimate(jax.vmap(jax.random.key)(np.array(seeds)), _stacked(name, seeds))
        )
        seconds = {"seconds": (time.process_time() - started) / _BATCH}
        for index, seed in enumerate(seeds):
            runs.append(_run(name, seed, jax.tree.map(lambda x, i=index: x[i], results)) | seconds)
            print(name, seed, runs[-1], flush=True)
    return runs


def portable(name: str) -> dict[str, Any]:
    estimate, data = _planned(name), _stacked(name, [1, 2, 3, 4])
    inputs = jax.random.split(jax.random.key(0), 4), data
    traced = jax.jit(jax.vmap(estimate)).trace(*jax.tree.map(lambda x: x[:1], inputs))
    texts = [traced.lower(lowering_platforms=(x,)).as_text() for x in ("cuda", "tpu")]
    found = [word for word in ("callback", "f64>", "lapack") if any(word in x for x in texts)]
    compiled, first = jax.jit(jax.vmap(estimate)), jax.tree.map(lambda x: x[:1], inputs)
    jax.block_until_ready(compiled(*first))
    with jax.transfer_guard("disallow"):
        jax.block_until_ready(compiled(*first))
    return {"found": found} | _replicated(name, estimate)


def four_devices(name: str) -> dict[str, Any]:
    return _replicated(name, _planned(name))


def _replicated(name: str, estimate: Any) -> dict[str, Any]:
    def one(key: Any, data: Any) -> jc.Evidence:
        return estimate(key, data)

    data, truth = data_set(name, 1)
    results = jc.replicate(jax.random.key(0), one, 4, 1, args=(data,), progress=False)
    misses = np.asarray(results.log_evidence, float) - truth
    return {"misses": misses.tolist(), "reliable": int(results.reliable.sum())}


STEPS = {step.__name__: step for step in (prepare, plain, planned, portable, four_devices)}


def run_step(step: str, name: str) -> None:
    jax.config.update("jax_enable_x64", step not in ("portable", "four_devices"))
    warnings.simplefilter("ignore", jc.EvidenceWarning)  # flags are counted instead
    STORE.get(name, step, functools.partial(STEPS[step], name))


def _rmse(runs: list[dict[str, Any]]) -> str:
    return f"{np.sqrt(np.mean([run['miss'] ** 2 for run in runs])):.4f}" if runs else ""


def report(names: list[str]) -> str:
    rows = []
    for name in names:
        runs, count = STORE.get(name, "planned") or [], len(_OTHERS)
        wrong = [run["reliable"] and is_wrong(run["miss"], run["error"]) for run in runs]
        one, four = (STORE.get(name, step) for step in ("portable", "four_devices"))
        rows.append(
            [
                name,
                _rmse(STORE.get(name, "plain") or []),
                _rmse(runs[:count]),
                sum(run["reliable"] for run in runs[:count]),
                sum(wrong[:count]),
                f"{sum(wrong[count:])} of {len(wrong[count:])}" if wrong[count:] else "",
                f"{np.median([run['seconds'] for run in runs]):.1f}" if runs else "",
                (", ".join(one["found"]) or "yes") if one else "",
                f"{np.abs(np.subtract(one['misses'], four['misses'])).max():.1g}"
                if one and four
                else "",
            ]
        )
    header = ["route", "plain RMSE", "planned RMSE", "reliable of 20", "silently wrong"]
    header += [
        "unsuited, silently wrong",
        "seconds each",
        "lowers",
        "one and four devices differ by",
    ]
    return markdown(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=list(ROUTES))
    parser.add_argument("--steps", nargs="*", choices=STEPS, default=list(STEPS))
    parser.add_argument("--again", action="store_true", help="forget the results of these steps")
    options = parser.parse_args()
    for name in options.routes:
        for step in options.steps:
            if options.again:
                STORE.forget(name, step)
            os.environ["JAX_NUM_CPU_DEVICES"] = "4" if step == "four_devices" else "1"
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                pool.submit(run_step, step, name).result()
    print(report(options.routes))

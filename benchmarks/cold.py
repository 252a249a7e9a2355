"""What a user waits for in a new process, beside what they could have run instead.

    python -m benchmarks.cold [submodels] [hierarchy] [regressions] [jit-draws] [jit-prior]

Times are processor time, under default settings. Each is from a new process that has finished its
imports, and has no compilations on disk. `python -m benchmarks.many peers` times many data sets.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer import MCMC, NUTS

import jaxcopula as jc
from benchmarks import submodels
from benchmarks.draws import LENGTH, NUM_CHAINS, nuts
from benchmarks.hierarchies.models import meta_analysis
from benchmarks.many.models import MODELS
from benchmarks.processes import in_a_new_process
from benchmarks.tables import markdown

Row = tuple[str, float, float | None, str]  # the work, our seconds, the other's, and a remark
_SIZES = (3, 5, 7, 9, 12)
_TARGET_ERROR = 0.005


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return jax.block_until_ready(work()), time.process_time() - started


def _started(function: Callable[..., Any], *args: Any) -> Any:
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()  # starting the backend is like an import
    return function(*args)


def _cold(function: Callable[..., Any], *args: Any) -> Any:
    return in_a_new_process(_started, function, *args)


def _sampled(model: Callable[..., None], *args: Any) -> MCMC:
    sizes = {"num_warmup": LENGTH, "num_samples": LENGTH, "num_chains": NUM_CHAINS}
    mcmc = MCMC(NUTS(model), **sizes, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    jax.block_until_ready(mcmc.get_samples())
    return mcmc


def _verdict(result: jc.Evidence, truth: float) -> str:
    miss, error = float(result.log_evidence) - truth, float(result.std_error)
    return f"off by {miss:+.4f}, error {error:.4f}" + ", FLAGGED" * (not result.reliable)


def _all_submodels() -> tuple[np.ndarray, float, float]:
    key = jax.random.key(0)
    results, seconds = _timed(lambda: jc.evidence_many(key, submodels.build, submodels.SUBSETS))
    return np.asarray(results.log_evidence), float(np.mean(results.reliable)), seconds


def _kernel() -> tuple[np.ndarray, float]:
    return _timed(lambda: np.asarray(submodels.by_kernel()))


def birthweight() -> list[Row]:
    (ours, reliable, seconds), (theirs, other) = _cold(_all_submodels), _cold(_kernel)
    first, second = submodels.truths()
    errors = [np.sqrt(np.mean((x - (first + second) / 2) ** 2)) for x in (ours, theirs, first)]
    remark = "RMSE {:.4f}, the kernel's {:.4f}, the truth's {:.4f}".format(*errors)
    work = "1,024 sub-models, beside a Newton and t kernel"
    return [(work, seconds, other, f"{remark}; {reliable:.1%} reliable")]


def _hierarchy_without_draws(y: np.ndarray, truth: float) -> tuple[str, float]:
    def work() -> jc.Evidence:
        posterior = jc.from_numpyro(meta_analysis(8).model, None, (y,))
        return jc.evidence(jax.random.key(0), posterior, target_error=_TARGET_ERROR)

    result, seconds = _timed(work)
    return _verdict(result, truth), seconds


def _hierarchy_by_nuts(y: np.ndarray) -> float:
    return _timed(lambda: _sampled(meta_analysis(8).model, y))[1]


def hierarchy() -> list[Row]:
    y = meta_analysis(8).simulate(0)
    remark, seconds = _cold(_hierarchy_without_draws, y, meta_analysis(8).truths(y)[0])
    work = f"a centred hierarchy with no draws, to {_TARGET_ERROR}, beside NUTS"
    return [(work, seconds, _cold(_hierarchy_by_nuts, y), remark)]


def _poisson(x: np.ndarray, y: np.ndarray) -> None:
    intercept = sample("intercept", dist.Normal(0, 2))
    slopes = sample("slopes", dist.Normal(0, 1).expand([x.shape[1]]))
    sample("y", dist.Poisson(jax.numpy.exp(intercept + x @ slopes)), obs=y)


def _regression(x: np.ndarray, y: np.ndarray) -> tuple[float, float, bool]:
    mcmc, sampling = _timed(lambda: _sampled(_poisson, x, y))
    key = jax.random.key(1)
    result, seconds = _timed(lambda: jc.evidence(key, jc.from_numpyro(_poisson, mcmc, (x, y))))
    return seconds, sampling, bool(result.reliable)


def _nested_regressions() -> np.ndarray:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, max(_SIZES) - 1))
    y = rng.poisson(np.exp(0.5 + design[:, :3] @ [0.4, -0.3, 0.2]))
    return np.array([_regression(design[:, : size - 1], y) for size in _SIZES])


def regressions() -> list[Row]:
    """One process samples and weighs all five in turn, as a user's would."""
    found, rows = _cold(_nested_regressions), []
    for work, some in ("the first regression", found[:1]), ("the four later ones", found[1:]):
        ours, theirs, reliable = some.sum(axis=0)
        remark = f"{reliable:.0f} of {len(some)} reliable"
        rows.append((f"{work} from draws, beside NUTS", ours, theirs, remark))
    return rows


def _compiling(with_draws: bool) -> tuple[float, str]:
    mixed, key = MODELS["mixed"](), jax.random.key(0)
    data = jax.tree.map(lambda x: x[0], mixed.simulate(1))
    draws = nuts(mixed.model)(key, data) if with_draws else None
    plan, planning = _timed(lambda: jc.plan(key, jc.from_numpyro(mixed.model, draws, (data,))))

    def estimate(key: jax.Array, draws: Any, data: Any) -> jc.Evidence:
        return jc.evidence(key, jc.from_numpyro(mixed.model, draws, (data,)), plan=plan)

    lowered, tracing = _timed(lambda: jax.jit(estimate).lower(key, draws, data))
    compiled, compiling = _timed(lowered.compile)
    result, running = _timed(lambda: compiled(key, draws, data))
    times = f"{tracing:.1f} s of it to trace; {planning:.1f} s to plan and {running:.2f} s to run"
    return tracing + compiling, f"{times}; {_verdict(result, next(mixed.truths(data)))}"


def jitted(with_draws: bool) -> list[Row]:
    seconds, remark = _cold(_compiling, with_draws)
    source = "from draws" if with_draws else "with no draws"
    return [(f"compiling jit(evidence) with a plan: a mixed model {source}", seconds, None, remark)]


ROWS: dict[str, Callable[[], list[Row]]] = {
    "submodels": birthweight,
    "hierarchy": hierarchy,
    "regressions": regressions,
    "jit-draws": functools.partial(jitted, True),
    "jit-prior": functools.partial(jitted, False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(ROWS)}; by default all")
    names = parser.parse_args().rows or list(ROWS)
    if unknown := set(names) - set(ROWS):
        parser.error(f"no row is named {', '.join(sorted(unknown))}")
    table = []
    for name in names:
        for work, ours, theirs, remark in ROWS[name]():
            beside = [f"{theirs:.1f}", f"{ours / theirs:.2f}"] if theirs else ["", ""]
            table.append([work, f"{ours:.1f}", *beside, remark])
            print(table[-1], flush=True)
    print(markdown(["work", "our seconds", "the other's", "ratio", "remarks"], table))


if __name__ == "__main__":
    main()

"""Repeated plain calls on the easy problems, beside those of another version.

    python -m benchmarks.warm_calls FOLDER [--estimators laplace warp_bridge] [--problems ...]

FOLDER is a checkout of the other version. Each version has a process of its own, and times are of
the processor, after enough calls for everything to have compiled.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy.stats import gmean

import jaxcopula as jc
from benchmarks.accuracy_report import markdown
from benchmarks.draws import problem, replicates
from benchmarks.problems import PROBLEMS

_WITHOUT_A_KEY = ("laplace", "copula_laplace")


def seconds(estimator: str, name: str) -> float:
    # The paper's estimators compile on their third call.
    num_cold, times = 1 if estimator == "evidence" else 3, []
    for seed, draws in enumerate(replicates(name, num_cold + 3)):
        keys = () if estimator in _WITHOUT_A_KEY else (jax.random.key(seed),)
        posterior = jc.from_draws(problem(name).log_density, draws, batch_ndims=2)
        started = time.process_time()
        jax.block_until_ready(getattr(jc, estimator)(*keys, posterior))
        times.append(time.process_time() - started)
    return float(np.median(times[num_cold:]))


def measure(cases: list[tuple[str, str]]) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)
    print(json.dumps([seconds(*case) for case in cases]))


def in_a_new_process(checkout: Path, cases: list[tuple[str, str]]) -> np.ndarray:
    """Import the package from the checkout, and then the benchmarks from here."""
    script = (
        f"import sys; sys.path.insert(0, {str(checkout)!r}); import jaxcopula; sys.path.pop(0); "
        f"from benchmarks.warm_calls import measure; measure({cases!r})"
    )
    return np.array(json.loads(subprocess.check_output([sys.executable, "-c", script])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--estimators", nargs="+", default=["evidence"])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    cases = [(estimator, name) for estimator in options.estimators for name in options.problems]
    theirs, ours = (in_a_new_process(x, cases) for x in (options.folder.resolve(), Path.cwd()))
    rows = [
        [*case, f"{old:.3g}", f"{new:.3g}", f"{new / old:.2f}"]
        for case, old, new in zip(cases, theirs, ours, strict=True)
    ]
    print(markdown(["estimator", "problem", "their seconds", "ours", "ratio"], rows))
    print(f"\nThe geometric mean of the ratios is {gmean(ours / theirs):.2f}.")


if __name__ == "__main__":
    main()

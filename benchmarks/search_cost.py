"""What the search for modes costs, and changes, on posteriors that have none to find.

python -m benchmarks.search_cost
"""

import argparse
import time
import warnings

import jax
import numpy as np

import jaxcopula as jc
from benchmarks.accuracy_report import markdown
from benchmarks.draws import problem, replicates
from benchmarks.problems import PROBLEMS


def row(name: str, count: int) -> list[object]:
    seconds, changes, flags = np.zeros((count, 2)), [], set()
    for seed, draws in enumerate(replicates(name, count)):
        results = []
        for index, search in enumerate((None, False)):
            started = time.process_time()
            posterior = jc.from_draws(problem(name).log_density, draws, batch_ndims=2)
            results.append(jc.evidence(jax.random.key(seed), posterior, search=search))
            seconds[seed, index] = time.process_time() - started
        on, off = results
        changes.append(abs(on.log_evidence - off.log_evidence) / off.std_error)
        flags |= {check.name for check in on.checks if on.diagnostics[check.name]}
    spent = on.diagnostics["num_gradients"] - off.diagnostics["num_gradients"]
    warm = np.median(seconds[1:], axis=0)
    costs = f"{int(spent):,}", f"{warm[1]:.2f}", f"{warm[0] / warm[1]:.2f}"
    return [name, *costs, f"{max(changes):.2g}", ", ".join(sorted(flags))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=8)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.EvidenceWarning)  # flags are listed instead
    header = ["problem", "gradients", "warm s without", "ratio", "change in errors", "flags"]
    print(markdown(header, []), flush=True)
    for name in options.problems:
        print(markdown(header, [row(name, options.replicates)]).splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()

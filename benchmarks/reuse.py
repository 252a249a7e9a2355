"""Why the paper's CLB is too low in its Table 5: it bridges the draws that it was fitted to.

    python -m benchmarks.reuse

The bias grows with the autocorrelation of the chain, and so depends on the length of the random
walk's step, which the paper does not give.
"""

import argparse
import functools

import jax
import numpy as np
from jax import Array

import jaxcopula as jc
from benchmarks.tables import markdown
from jaxcopula.studies import birthweight
from jaxcopula.studies._tables.methods import NUM_DRAWS

# Logistic models: by importance sampling, and as the paper prints its CLB.
TRUTH = {"M0": -124.063, "M1": -119.666, "M2": -121.967}
PRINTED = {"M0": -124.3, "M1": -120.0, "M2": -122.5}


@functools.partial(jax.jit, static_argnames="thinning")
def estimates(
    key: Array, model: birthweight.Model, mode: Array, factor: Array, thinning: int
) -> tuple[Array, Array]:
    walk_key, key = jax.random.split(key)
    draws = birthweight._walk(walk_key, model, mode, factor, NUM_DRAWS, thinning)
    posterior = jc.from_draws(birthweight.log_density, draws, args=(model,))
    reused = jc.copula_bridge(key, posterior, iterate=False, cross_fit=False)
    return reused.log_evidence, jc.copula_bridge(key, posterior).log_evidence


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=10)
    keys = jax.random.split(jax.random.key(0), parser.parse_args().replicates)
    jax.config.update("jax_enable_x64", True)
    columns = []
    for name, truth in TRUTH.items():
        model = birthweight.model(name)
        mode, factor = birthweight._mode_and_factor(model)
        chains = {
            "optimal step, thinned by 10": (factor, 10),
            "optimal step, as in the study": (factor, 1),
            "inverse Hessian, unscaled": (factor * np.sqrt(len(mode)) / 2.38, 1),
        }
        column = []
        for step, thinning in chains.values():
            runs = [estimates(key, model, mode, step, thinning) for key in keys]
            column.append("{:+.2f} / {:+.2f}".format(*np.mean(runs, axis=0) - truth))
        columns.append([*column, f"{PRINTED[name] - truth:+.2f}"])
    rows = list(zip([*chains, "printed"], *columns, strict=True))
    print("Mean error of CLB / of the cross-fitted bridge\n")
    print(markdown(["chain", *TRUTH], rows))


if __name__ == "__main__":
    main()

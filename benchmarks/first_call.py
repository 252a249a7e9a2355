"""The first call of `evidence`, compilation included, beside the NUTS run that it follows.

    python -m benchmarks.first_call

Each measurement is a new process with no compilation cache. It wants an idle machine.
"""

import os
import subprocess
import sys
import time

# How the four chains are run: NumPyro's defaults, and its quickest way on a CPU.
SAMPLERS = {
    "default": {},
    "vectorized": {"chain_method": "vectorized", "progress_bar": False},
}


def measure(sampler: str) -> None:
    import jax
    import numpy as np
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    import jaxcopula as jc

    def model(x: np.ndarray, y: np.ndarray) -> None:
        intercept = numpyro.sample("intercept", dist.Normal(0, 5))
        slopes = numpyro.sample("slopes", dist.Normal(0, 5).expand([3]))
        noise = numpyro.sample("noise", dist.HalfNormal(2))
        numpyro.sample("y", dist.Normal(intercept + x @ slopes, noise), obs=y)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 3))
    y = x @ np.array([1.0, 0.5, -2.0]) + rng.normal(size=100)

    times = [time.perf_counter()]
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4, **SAMPLERS[sampler])
    mcmc.run(jax.random.key(0), x, y)
    jax.block_until_ready(mcmc.get_samples())
    times.append(time.perf_counter())
    for seed in (1, 2):
        posterior = jc.from_numpyro(model, mcmc, model_args=(x, y))
        float(jc.evidence(jax.random.key(seed), posterior).log_evidence)
        times.append(time.perf_counter())
    nuts, first, second = np.diff(times)
    print(
        f"JAX {jax.__version__}, {sampler} chains: NUTS {nuts:.1f} s, first call {first:.1f} s "
        f"({first / nuts:.2f} times), second call {second:.2f} s"
    )


def main() -> None:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for sampler in SAMPLERS:
        command = [sys.executable, "-m", "benchmarks.first_call", sampler]
        finished = subprocess.run(command, env=environment, capture_output=True, text=True)
        print(finished.stderr if finished.returncode else finished.stdout, end="")


if __name__ == "__main__":
    measure(sys.argv[1]) if len(sys.argv) > 1 else main()

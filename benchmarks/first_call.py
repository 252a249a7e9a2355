"""The first calls of `evidence`, compilation included, beside the NUTS runs that they follow.

    python -m benchmarks.first_call [--release FOLDER]

Each measurement is a new process. It wants an idle machine. With `--release`, a checkout of another
version, it also times `jaxcopula demo` in both.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIZES = (3, 5, 7, 9, 12)


def measure(cache: str, sizes: list[int]) -> None:
    """Nested Poisson regressions. Only `evidence` uses the cache, so that NUTS is as before."""
    import jax
    import numpy as np
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    import jaxcopula as jc

    def model(x: np.ndarray, y: np.ndarray) -> None:
        intercept = numpyro.sample("intercept", dist.Normal(0, 2))
        slopes = numpyro.sample("slopes", dist.Normal(0, 1).expand([x.shape[1]]))
        numpyro.sample("y", dist.Poisson(jax.numpy.exp(intercept + x @ slopes)), obs=y)

    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, max(SIZES) - 1))
    y = rng.poisson(np.exp(0.5 + design[:, :3] @ [0.4, -0.3, 0.2]))
    seconds = []
    for size in sizes:
        x, started = design[:, : size - 1], time.perf_counter()
        settings = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
        mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, **settings)
        mcmc.run(jax.random.key(0), x, y)
        jax.block_until_ready(mcmc.get_samples())
        sampled = time.perf_counter()
        if cache:
            jc.keep_compilations(cache)
        result = jc.evidence(jax.random.key(1), jc.from_numpyro(model, mcmc, (x, y)))
        assert result.reliable
        seconds.append([sampled - started, time.perf_counter() - sampled])
    print(json.dumps(seconds))


def in_a_new_process(cache: str, sizes: tuple[int, ...]) -> list[list[float]]:
    script = f"from benchmarks.first_call import measure; measure({cache!r}, {list(sizes)})"
    environment = {name: x for name, x in os.environ.items() if "COMPILATION_CACHE" not in name}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))


def demo_seconds(checkout: Path) -> float:
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"XDG_CACHE_HOME": empty, "PYTHONPATH": str(checkout)}
        command, started = [sys.executable, "-m", "jaxcopula", "demo"], time.perf_counter()
        subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)
        return time.perf_counter() - started


def show(label: str, theirs: float, ours: float) -> None:
    print(
        f"{label}: {ours:.1f} s against {theirs:.1f} s, a ratio of {ours / theirs:.2f}", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--release", type=Path)
    release = parser.parse_args().release
    first, *later = in_a_new_process("", SIZES)
    show("the first model, against its NUTS run", *first)
    show("the later models, against theirs", *map(sum, zip(*later, strict=True)))
    with tempfile.TemporaryDirectory() as cache:
        in_a_new_process(cache, SIZES[:1])
        show("the first model, from the cache", *in_a_new_process(cache, SIZES[:1])[0])
    if release:
        show("the demo, against the release's", *map(demo_seconds, (release.resolve(), Path.cwd())))


if __name__ == "__main__":
    main()

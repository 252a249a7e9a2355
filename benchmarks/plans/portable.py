"""Whether planned calls suit an accelerator: python -m benchmarks.plans.portable [ROUTE ...]

In float32, each is lowered for CUDA and TPU, and run warm with transfers forbidden. Then
`replicate` runs it on one CPU device and on four.
"""

import os
import sys

import jax
import numpy as np

import jaxcopula as jc
from benchmarks.plans.cases import data_set, planned
from benchmarks.plans.routes import ROUTES
from benchmarks.processes import in_a_new_process


def obstacles(name: str) -> list[str]:
    compiled = jax.jit(jax.vmap(planned(name)))
    inputs = jax.random.key(0), data_set(name, 1)[0]
    inputs = jax.tree.map(lambda x: jax.numpy.asarray(x)[None], inputs)
    traced = compiled.trace(*inputs)
    texts = [traced.lower(lowering_platforms=(x,)).as_text() for x in ("cuda", "tpu")]
    jax.block_until_ready(compiled(*inputs))
    with jax.transfer_guard("disallow"):
        jax.block_until_ready(compiled(*inputs))
    return [word for word in ("callback", "f64>", "lapack") if any(word in x for x in texts)]


def replicated(name: str) -> np.ndarray:
    args = (data_set(name, 1)[0],)
    results = jc.replicate(jax.random.key(0), planned(name), 4, 1, args=args, progress=False)
    return np.asarray(results.log_evidence, float)


def main() -> None:
    for name in sys.argv[1:] or ROUTES:
        estimates = []
        for count in "4", "1":
            os.environ["JAX_NUM_CPU_DEVICES"] = count
            estimates.append(in_a_new_process(replicated, name))
        found = ", ".join(in_a_new_process(obstacles, name)) or "no callback, float64 or LAPACK"
        gap = np.abs(np.subtract(*estimates)).max()
        print(f"{name}: {found}; one and four devices differ by {gap:.1g}", flush=True)


if __name__ == "__main__":
    main()

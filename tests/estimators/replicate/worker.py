"""One process of the tests in test_processes.py. It prints its results as JSON."""

import argparse
import functools
import json
import os
import signal

import jax
import jax.numpy as jnp
from jax._src.lib import _jax

import jaxcopula as jc

COUNT = 21


def random_walk(key, scale):
    """Its loop has a random length, as an estimator's has."""
    step = scale * jax.random.uniform(key, dtype=jnp.float32)
    return jax.lax.while_loop(lambda total: total < 5, lambda total: total + step + 0.1, step)


def run(batch_size=None, **options):
    scale = jnp.float32(2)
    return jc.replicate(jax.random.key(3), random_walk, COUNT, batch_size, args=(scale,), **options)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--checkpoint")
    parser.add_argument("--die", action="store_true")
    parser.add_argument("--coordinator")
    parser.add_argument("--process", type=int)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", options.devices)
    if options.coordinator:
        # Gloo listens on the machine's own address, and JAX has no public way to say loopback.
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        jax.distributed.initialize(
            options.coordinator,
            num_processes=2,
            process_id=options.process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=options.coordinator,
        )
    steps = []

    def progress(count):
        steps.append(count)
        if options.die and sum(steps) > COUNT // 2:
            os.kill(os.getpid(), signal.SIGKILL)

    results = run(2, checkpoint=options.checkpoint, progress=progress).tolist()
    print(json.dumps({"devices": jax.device_count(), "steps": steps, "results": results}))


if __name__ == "__main__":
    main()

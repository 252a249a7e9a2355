"""What an accelerator would be given, read from the lowered program."""

import jax
import numpy as np

import jaxcopula as jc
from jaxcopula._model.batched_evaluation import batching_for
from jaxcopula._runtime.devices import platform
from tests.problems import KEY, Problem


def test_every_product_is_at_full_precision_and_no_factorisation_waits_its_turn():
    def run(key, args):
        posterior = jc.from_logdensity(
            lambda x, matrix: -(x @ matrix @ x) / 2,
            np.zeros(3),
            (args,),
            prior_sampler=lambda key: jax.random.normal(key, (3,)),
        )
        return jc.evidence(key, posterior).log_evidence

    with jax.enable_x64(False):
        lowered = jax.jit(run).trace(KEY, np.eye(3)).lower(lowering_platforms=("cuda",))
    lines = lowered.as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert len(products) > 20
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    # The search shapes its 64 peaks in one batch.
    assert any("syevd" in line and "tensor<64x3x3xf32>" in line for line in lines)


def test_a_launch_copies_no_more_than_one_batch():
    batching = batching_for(Problem().posterior().target, jax.ShapeDtypeStruct((3,), float), "gpu")
    assert batching.num_batches * batching.batch_size <= 1024


def test_the_default_device_decides_the_platform(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert platform() == "gpu"
    with jax.default_device(jax.devices("cpu")[0]):
        assert platform() == "cpu"

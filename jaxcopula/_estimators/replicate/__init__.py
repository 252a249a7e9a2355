"""Many runs of one random function: batched, sharded over devices and hosts, and resumable."""

from jaxcopula._estimators.replicate.checkpoint import load_replicates
from jaxcopula._estimators.replicate.run import replicate

__all__ = ["load_replicates", "replicate"]

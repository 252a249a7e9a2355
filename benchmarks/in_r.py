"""Running R's bridgesampling on our draws. R needs the packages bridgesampling and jsonlite."""

import json
import math
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.case import Outcome

_MOST_SECONDS = 120


def bridge(
    problem: Any,
    draws: np.ndarray,
    first_log_density: float,
    method: str,
    seed: int,
    *,
    warm: bool = False,
) -> Outcome:
    """Run one method on (chain, draw, dimension) draws, and if `warm` time a second run of it.

    R checks that the problem's `r_density` gives `first_log_density` at the first draw.

    Raises:
        ValueError: R gave no number, or took too long.
    """
    if 2 * draws.shape[2] >= draws.shape[0] * draws.shape[1]:
        raise ValueError("too few draws")  # R fits a covariance to half of them
    job = {
        "shape": draws.shape,
        "method": method,
        "seed": seed,
        "warm": warm,
        "density": problem.r_density,
        "data": {key: np.asarray(value).tolist() for key, value in problem.data.items()},
        "first_log_density": first_log_density,
    }
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, file) for file in ("job.json", "draws.bin", "result.json")]
        paths[0].write_text(json.dumps(job))
        draws.astype(np.float64).tofile(paths[1])
        command = ["Rscript", Path(__file__).with_name("bridge.R"), *paths]
        try:
            subprocess.run(command, check=True, timeout=_MOST_SECONDS)
        except subprocess.TimeoutExpired:
            raise ValueError(f"over {_MOST_SECONDS} s") from None
        found = json.loads(paths[2].read_text())
    if found["estimate"] is None:
        raise ValueError("R gave no number")
    return found | {"error": found["error"] or math.nan}

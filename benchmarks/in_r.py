"""Running R's bridgesampling on our draws."""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np


def bridge_in_r(
    problem: Any,
    draws: np.ndarray,
    first_log_density: float,
    methods: list[str],
    timeout: float | None = None,
) -> dict[str, list[dict[str, Any]]]:
    """Each method's runs on (replicate, chain, draw, dimension) draws.

    R checks that the problem's `r_density` gives `first_log_density` at the first draw.
    """
    job = {
        "shape": draws.shape,
        "methods": methods,
        "density": problem.r_density,
        "data": {key: np.asarray(value).tolist() for key, value in problem.data.items()},
        "first_log_density": first_log_density,
    }
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, file) for file in ("job.json", "draws.bin", "results.json")]
        paths[0].write_text(json.dumps(job))
        draws.astype(np.float64).tofile(paths[1])
        command = ["Rscript", Path(__file__).with_name("bridge.R"), *paths]
        subprocess.run(command, check=True, timeout=timeout)
        return json.loads(paths[2].read_text())

"""Objects with BridgeStan's methods: the user's, and those that stanli runs for us."""

import functools
import json
import math
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxcopula._runtime.extras import import_extra

CANNOT_RUN = RuntimeError, ImportError
_NUM_SAMPLED = 2000  # in each of four chains
_COMPILE = "import sys, stanli; sys.stdout.write(stanli.stan_to_mir(sys.stdin.read()))"


class Model(Protocol):
    def param_names(self) -> list[str]: ...
    def param_unc_names(self) -> list[str]: ...
    def param_constrain(self, point: np.ndarray) -> np.ndarray: ...
    def param_unconstrain(self, values: np.ndarray) -> np.ndarray: ...
    def log_density(self, point: np.ndarray, *, propto: bool, jacobian: bool) -> float: ...
    def log_density_gradient(
        self, point: np.ndarray, *, propto: bool, jacobian: bool
    ) -> tuple[float, np.ndarray]: ...


def value_and_gradient(
    model: Model, point: np.ndarray, with_gradient: bool, propto: bool = True
) -> tuple[float, np.ndarray]:
    """Where Stan's samplers would reject the point, minus infinity and a gradient of NaNs."""
    point, gradient = np.ascontiguousarray(point), None
    try:
        if with_gradient:
            value, gradient = model.log_density_gradient(point, propto=propto, jacobian=True)
        else:
            value = model.log_density(point, propto=propto, jacobian=True)
    except RuntimeError:
        value = -math.inf
    if not math.isfinite(value):
        return value if value > 0 else -math.inf, np.full(len(point), np.nan)
    return value, point[:0] if gradient is None else gradient


def stanli() -> Any:
    import_extra("bridgestan", "stan", "from_stan")
    return import_extra("stanli", "stan", "from_stan")


def read_data(text: str) -> dict[str, Any]:
    """Infinities and NaNs are kept as strings, the only form that all of stanli's readers take."""
    return json.loads(text, parse_constant=str)


class Runner:
    """Builds other programs with the data of a user's model."""

    def __init__(self, model: Model, has_compiled: bool) -> None:
        text = getattr(model, "data", None)  # BridgeStan keeps them as JSON
        self.data = read_data(text) if isinstance(text, str) and text.strip()[:1] == "{" else {}
        self.compiled = self.data.pop("__stanli", {}).get("mir", "")
        self.seed = getattr(model, "seed", 1)
        # With AMX, stanli's compiler ends the process if it first runs after JAX has computed.
        self.is_safe = has_compiled or not _has_amx()

    def model(self, code: str, more: Mapping[str, np.ndarray] | None = None) -> Model:
        return stanli().bridgestan_model(**self._options(code, more or {}))

    def sample(
        self, code: str, more: Mapping[str, np.ndarray], start: np.ndarray
    ) -> dict[str, np.ndarray]:
        model = stanli().Model(**self._options(code, more))
        fit = model.sample(samples=_NUM_SAMPLED, delta=0.9, max_depth=9, inits=start, refresh=0)
        return {name: fit.draws(name) for name in fit.variables}

    def _options(self, code: str, more: Mapping[str, np.ndarray]) -> dict[str, Any]:
        data = {x: self.data[x] for x in self.data.keys() & set(re.findall(r"\w+", code))}
        compiled = _compile(code, self.is_safe)
        return {"mir": compiled, "data": data | dict(more), "seed": self.seed}


@functools.cache
def _has_amx() -> bool:
    processors = Path("/proc/cpuinfo")
    return processors.is_file() and " amx_" in processors.read_text(errors="replace")


@functools.lru_cache(maxsize=256)
def _compile(code: str, in_this_process: bool) -> str:
    if in_this_process:
        return stanli().stan_to_mir(code)
    command = [sys.executable, "-P", "-c", _COMPILE]
    done = subprocess.run(command, input=code, capture_output=True, encoding="utf-8", check=False)
    if done.returncode:
        raise RuntimeError(done.stderr.rpartition("RuntimeError: ")[2])
    return done.stdout

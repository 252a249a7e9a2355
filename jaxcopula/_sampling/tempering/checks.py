"""Whether the runs of tempered SMC agree with each other, and with the bridge."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._runtime.checks import Check, Findings, Severity
from jaxcopula._runtime.staging import lightly_compiled
from jaxcopula._sampling.tempering.smc import NUM_RUNS, Population

_MOST_SPREAD = 1.0  # of the runs' log evidences
_MOST_STANDARD_ERRORS, _SLACK = 5.0, 0.25  # four runs give only a rough standard error

EMPTY_START = Check(
    "empty_start",
    "The log density is not finite at any of the points from which tempering starts. Declare the "
    "bounds of its support, and check that the prior's sampler matches it.",
    Severity.UNUSABLE,
)
NOT_TEMPERED = Check(
    "not_tempered",
    "Tempering had reached only the exponent {exponent:.2g} after {num_smc_levels} levels, so its "
    "draws may not be the posterior's. Check that the posterior is proper, or use MCMC.",
)
RUNS_DISAGREE = Check(
    "runs_disagree",
    "The independent runs of tempered SMC differ by {smc_spread:.2g} in log evidence, so each "
    "misses much of the posterior, and all may miss some. Reparameterise, narrow the prior, or "
    "pass draws from chains with widely spread starts.",
)
SMC_DISAGREES = Check(
    "smc_disagrees",
    "Tempered SMC gives the log evidence {smc_log_evidence:.2f}, which is further from the "
    "bridge's than chance allows, so one of them misses mass. Reparameterise, or pass starts near "
    "the modes.",
)
SMC_FELL_SHORT = Check(
    "smc_fell_short",
    "Tempered SMC alone missed some mass, and its runs differ by {smc_spread:.2g}. The estimate "
    "includes that mass, from the peaks that climbing found.",
    Severity.NOTE,
)
TEMPERED = Check(
    "tempered",
    "The draws were made by tempered SMC, through {num_smc_levels} levels, and are in "
    "result.draws. SMC alone gives {smc_log_evidence:.2f} +/- {smc_error:.2f}.",
    Severity.NOTE,
)


@lightly_compiled
def check_arrival(population: Population) -> Findings:
    exponent = population.kernel.exponent
    empty = ~jnp.all(jnp.isfinite(population.log_evidences))
    progress = {"exponent": exponent, "num_smc_levels": population.num_levels}
    return EMPTY_START.fires(empty) | NOT_TEMPERED.fires(~empty & (exponent < 1), **progress)


@lightly_compiled
def check_spread(population: Population) -> Findings:
    """Check runs that no search backs up."""
    spread = jnp.std(population.log_evidences, ddof=1)
    return RUNS_DISAGREE.fires(spread > _MOST_SPREAD, smc_spread=spread)


@lightly_compiled
def check_runs(
    population: Population,
    log_evidence: Array,
    std_error: Array,
    explained: Any,
) -> Findings:
    """`explained` is whether the peaks of a finished search make up for what tempering lost."""
    runs = population.log_evidences
    pooled, spread = jax.nn.logsumexp(runs) - math.log(NUM_RUNS), jnp.std(runs, ddof=1)
    error = spread / math.sqrt(NUM_RUNS)
    tolerance = _SLACK + _MOST_STANDARD_ERRORS * jnp.hypot(error, std_error)
    scattered, gap = spread > _MOST_SPREAD, pooled - log_evidence
    return (
        RUNS_DISAGREE.fires(scattered & ~explained, smc_spread=spread)
        | SMC_DISAGREES.fires((gap > tolerance) | ((gap < -tolerance) & ~explained))
        | SMC_FELL_SHORT.fires((scattered | (gap < -tolerance)) & explained)
        | Findings({"tail_index": population.tail_index})
        | TEMPERED.fires(jnp.bool_(True), smc_log_evidence=pooled, smc_error=error)
    )

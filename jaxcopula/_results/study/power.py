"""Power along the sample size, from a study at each of several sizes."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from jaxcopula._results.study.study import SimulationStudy
from jaxcopula._results.tables import listed

Curve = dict[str, np.ndarray]  # "size", and each entry of `rates`, in order of size


def power_curves(
    studies: Mapping[Any, SimulationStudy], threshold: float | None
) -> tuple[dict[str, Curve], float]:
    """Return a curve for each model that made data in every study, and the threshold."""
    if not (
        isinstance(studies, Mapping)
        and len(studies) > 1
        and all(isinstance(x, numbers.Real) and float(x) > 0 for x in studies)
        and all(isinstance(x, SimulationStudy) for x in studies.values())
    ):
        raise TypeError(
            "studies must be a dict from two or more sample sizes to what jc.simulate returned "
            "for each, such as {50: small, 100: large}."
        )
    if threshold is None:
        threshold, *others = {study.threshold for study in studies.values()}
        if others:
            raise ValueError("The studies have different thresholds. Pass one as threshold.")
    sizes = sorted(studies)
    rates = [studies[size].rates(threshold) for size in sizes]
    curves = {
        name: {"size": np.array(sizes)} | {x: np.array([y[name][x] for y in rates]) for x in row}
        for name, row in rates[0].items()
        if all(name in other for other in rates)
    }
    if not curves:
        raise ValueError("No model made data in every study. Give them all the same models.")
    return curves, threshold


def sample_size(
    studies: Mapping[Any, SimulationStudy],
    true_model: str,
    *,
    power: float = 0.8,
    threshold: float | None = None,
) -> tuple[float, float]:
    """Find the sample size from which the evidence is right with a given probability.

    It interpolates between the two sizes on either side, in the probit of the power against the
    square root of the size. The error leaves out that of interpolating, so keep those sizes close.

    Args:
        studies: What `simulate` returned at each sample size, each with a key of its own.
        true_model: The name of the model that makes the data.
        power: The share of right evidence that is sought.
        threshold: The Bayes factor that counts as conclusive. By default it is the studies' own.

    Returns:
        The size, not rounded, and its Monte Carlo standard error.

    Raises:
        ValueError: The sizes do not lie on both sides of the answer.
    """
    curves = power_curves(studies, threshold)[0]
    if (curve := curves.get(str(true_model))) is None:
        raise ValueError(
            f"true_model must have made data in every study, as {listed(list(curves))} did, and "
            f"{true_model!r} did not."
        )
    if not (isinstance(power, numbers.Real) and 0 < float(power) < 1):
        raise ValueError(f"power must lie between 0 and 1, not {power!r}.")
    # Half a data set keeps the probit of a share of 0 or 1 finite.
    shares = np.clip(curve["right"], 0.5 / curve["count"], 1 - 0.5 / curve["count"])
    short = np.flatnonzero(shares < power)
    if not len(short) or short[-1] == len(shares) - 1:
        end, remedy = (-1, "larger size, or more data sets") if len(short) else (0, "smaller size")
        raise ValueError(
            f"The power is {shares[end]:.3f} at a size of {curve['size'][end]:g}, so {power:g} is "
            f"not between two studies. Add one with a {remedy}."
        )
    pair = slice(short[-1], short[-1] + 2)
    roots, probits = np.sqrt(curve["size"][pair]), stats.norm.ppf(shares[pair])
    errors = curve["right_error"][pair] / stats.norm.pdf(probits)
    weight = (stats.norm.ppf(power) - probits[0]) / np.ptp(probits)
    root = roots[0] + weight * np.ptp(roots)
    error = math.hypot((1 - weight) * errors[0], weight * errors[1]) / np.ptp(probits)
    return float(root**2), float(2 * root * np.ptp(roots) * error)

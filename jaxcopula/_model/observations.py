"""What a result keeps of its observations, to tell whether two models saw the same ones."""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcopula._runtime.checks import Findings
from jaxcopula._runtime.staging import is_concrete

_NUM_BANDS = 16


def summarise(observations: Iterable[Any], constant: float) -> tuple[int, Findings]:
    """A fingerprint, which is 0 if there are no data or they are being traced, and an outline.

    `constant` is what the model adds to its log density, which may be a transform's log Jacobian.
    """
    observations = list(observations)
    if not is_concrete(observations):
        return 0, Findings()
    arrays = [np.ravel(np.asarray(x).real).astype(float) for x in observations]
    arrays = [x[~np.isnan(x)] for x in arrays]
    singles = np.concatenate([[], *(x for x in arrays if len(x) == 1)])
    if not (arrays := [x for x in arrays if len(x) > 1] + [singles] * bool(len(singles))):
        return 0, Findings()
    outline = np.array(sorted(map(_outline, arrays), key=lambda row: row[:2]), np.float32)
    values = {"data_outline": outline, "data_constant": np.float32(constant)}
    return _fingerprint(np.concatenate(arrays)), Findings(values)


def _fingerprint(values: np.ndarray) -> int:
    """Models of the same data may name, order, split and type them differently.

    So none of that counts: this is a 32-bit sum over the single-precision values.
    """
    bits = (values.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        bits = (bits + np.uint64(1)) * np.uint64(multiplier)
        bits ^= bits >> np.uint64(31)
    return int(bits.sum()) % (2**32 - 1) + 1


def _outline(values: np.ndarray) -> list[float]:
    """A hash of the rises and falls, the count, and the log widths of bands of equal counts.

    A monotone transform leaves the first two alone, and adds its log slopes to the others.
    """
    with np.errstate(all="ignore"):
        steps = np.nan_to_num(np.sign(np.diff(values))).astype(np.int8)
        way = next(iter(steps[steps != 0]), np.int8(1))  # so a falling transform is like a rising
        widths = np.log(np.diff(np.quantile(way * values, np.linspace(0, 1, _NUM_BANDS + 1))))
    pattern = zlib.crc32((way * steps).tobytes()) % 2**24  # float32 holds that exactly
    return [pattern, len(values), *np.where(np.isfinite(widths), widths, np.nan)]


def differ(first: Any, second: Any, arrays: Any) -> Any:
    """Whether two results, or batches of them, are known to be of different observations.

    They are not if one model observes a monotone transform of the other's data, and their constants
    differ by about that transform's log Jacobian. `arrays` is NumPy or its JAX twin.
    """
    one, other = (arrays.asarray(x.data_fingerprint) for x in (first, second))
    different = (one != other) & (one != 0) & (other != 0)
    one, other = (x.diagnostics.get("data_outline") for x in (first, second))
    if one is None or other is None or one.shape[-2:] != other.shape[-2:]:
        return different
    is_alike = arrays.all(one[..., :2] == other[..., :2], axis=(-2, -1))
    counts, slopes = one[..., 1], one[..., 2:] - other[..., 2:]
    known = ~arrays.isnan(slopes)  # a band of tied values has no width
    num_known = known.sum(axis=-1)
    mean = arrays.where(known, slopes, 0).sum(axis=-1) / arrays.maximum(num_known, 1)
    spread = arrays.ptp(arrays.where(known, slopes, mean[..., None]), axis=-1)
    # The slope is seen only on average in each band, and a few values show little of how it bends.
    unseen = 2 + counts * (_NUM_BANDS + 2 - num_known) / _NUM_BANDS
    slack = (spread * unseen + 1e-3 * counts + 16 / counts**2).sum(axis=-1)
    constant = first.diagnostics["data_constant"] - second.diagnostics["data_constant"]
    is_jacobian = arrays.abs(constant - (counts * mean).sum(axis=-1)) <= slack
    return different & ~(
        is_alike & (constant != 0) & (is_jacobian | arrays.any(num_known == 0, -1))
    )

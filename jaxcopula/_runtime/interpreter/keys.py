"""Rules for JAX's default generator, Salmon and others' Threefry, which give the same bits.

A key is held as one 64-bit integer, so that arrays of keys are indexed like any others.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

KEY_TYPE = "key<fry>"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_HALF = np.uint64(32)


def pack(words: Any) -> Any:
    return words[..., 0].astype(np.uint64) << _HALF | words[..., 1]


def unpack(keys: Any) -> Any:
    return np.stack(_halves(keys), axis=-1)


def _halves(wide: Any) -> list[Any]:
    return [(wide >> _HALF).astype(np.uint32), wide.astype(np.uint32)]


def _encrypt(keys: Any, counters: Any) -> Any:
    schedule = _halves(keys)
    schedule.append(schedule[0] ^ schedule[1] ^ _PARITY)
    high, low = map(np.add, _halves(counters), schedule)
    for stage in range(1, 6):
        for rotation in _ROTATIONS[(stage - 1) % 2]:
            high = high + low
            low = (low << np.uint32(rotation) | low >> np.uint32(32 - rotation)) ^ high
        high = high + schedule[stage % 3]
        low = low + (schedule[(stage + 1) % 3] + np.uint32(stage))
    return high.astype(np.uint64) << _HALF | low


def _split(keys: Any, *, shape: tuple[int, ...]) -> Any:
    counters = np.arange(math.prod(shape), dtype=np.uint64)
    return _encrypt(keys[..., None], counters).reshape(keys.shape + tuple(shape))


def _bits(keys: Any, *, bit_width: int, shape: tuple[int, ...]) -> Any:
    wide = _split(keys, shape=shape)
    return wide if bit_width == 64 else np.bitwise_xor(*_halves(wide))


RULES: dict[str, Callable[..., Any]] = {
    "random_wrap": pack,
    "random_unwrap": unpack,
    "random_seed": lambda seed: seed.astype(f"u{max(seed.dtype.itemsize, 4)}"),
    "random_fold_in": lambda keys, data: _encrypt(keys, data.astype(np.uint64)),
    "random_split": _split,
    "random_bits": _bits,
}

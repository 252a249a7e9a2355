"""Results as versioned JSON, so that models fitted on different days can be compared."""

import dataclasses
import json
import os
import string
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcopula._results.bayes_factor import as_evidence
from jaxcopula._results.comparison import Comparison
from jaxcopula._results.evidence import Evidence, find_margins
from jaxcopula._results.labels import Labels, storable
from jaxcopula._results.margins import STATISTICS
from jaxcopula._results.term_comparison import Tally, TermComparison
from jaxcopula._runtime.checks import Check, Severity
from jaxcopula._runtime.files import write_atomically
from jaxcopula._runtime.staging import is_concrete

FORMAT = "jaxcopula.evidence"
VERSION = 2  # which added `margins`, `labels` and comparisons of terms

# Each array of an Evidence, with the kinds of dtype that it may have.
_ARRAYS = {"log_evidence": "f", "std_error": "f", "reliable": "b", "data_fingerprint": "iu"}
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)


def save(
    path: str | os.PathLike[str], results: Evidence | Mapping[str, Evidence] | TermComparison
) -> None:
    """Write a result, a batch, a dict of named results or a comparison of terms to a JSON file.

    Everything is kept but `approximation` and the draws, whose summary is kept in their place. The
    file is replaced in one step, so an interrupted save leaves the old one whole.

    Raises:
        ValueError: `path` holds something that `load` cannot read, which is never overwritten.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"The path comes first, not a {type(path).__name__}: jc.save(path, result)."
        )
    if isinstance(results, Comparison) and not isinstance(results, TermComparison):
        raise TypeError("Save the dict of results that was compared, or use comparison.to_csv().")
    if not is_concrete(results):
        raise TypeError("A result cannot be saved inside jit or vmap. Return it, then save it.")
    document: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    if isinstance(results, TermComparison):
        document["comparison"] = _encode_terms(results)
    elif isinstance(results, Mapping):
        document["results"] = {str(name): _encode(x, repr(name)) for name, x in results.items()}
        if len(document["results"]) != len(results):
            raise ValueError(f"The names {list(results)} are not all different as text.")
    else:
        document["result"] = _encode(results, "to save")
    destination = Path(path).resolve()  # write through a symbolic link, not over it
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"The folder {destination.parent} does not exist. Create it first.")
    if destination.exists() and destination.stat().st_size:
        try:
            load(destination)
        except ValueError as error:
            raise ValueError(f"{error} Save under another name, or delete it first.") from None
    content = (json.dumps(document, allow_nan=False) + "\n").encode()
    write_atomically(destination, lambda file: file.write(content))


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote: an `Evidence`, a dict of them, or a `TermComparison`.

    No code in the file can run. The arrays are NumPy's, so float64 results keep their precision
    whatever JAX's setting.

    Raises:
        ValueError: The file is damaged, or is of a newer format.
    """
    content = Path(path).read_bytes()
    try:
        document = json.loads(content)
        if document["format"] != FORMAT or type(version := document["version"]) is not int:
            raise ValueError("it has no jaxcopula format and version")
        _require(version >= 1, f"there is no format {version}")
        if version <= VERSION and "comparison" in document:
            return _decode_terms(document["comparison"])
        if version <= VERSION and "results" in document:
            return {name: _decode(entry) for name, entry in document["results"].items()}
        if version <= VERSION:
            return _decode(document["result"])
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"{path} is damaged, or is not a jaxcopula result file ({cause}). It was left as it is."
        ) from error
    raise ValueError(
        f"{path} is in the newer format {version}, and this jaxcopula reads format {VERSION}. "
        "Upgrade jaxcopula to read it. It was left as it is."
    )


def _encode(result: Any, name: str) -> dict[str, Any]:
    result = as_evidence(result, f"The result {name}")
    entry = {
        "method": result.method,
        **{field: _encode_array(getattr(result, field)) for field in _ARRAYS},
        "parameter_names": result.parameter_names,
        "checks": [
            {"name": check.name, "severity": check.severity.value, "message": check.message}
            for check in result.checks
        ],
        "diagnostics": {key: _encode_array(value) for key, value in result.diagnostics.items()},
    }
    if (margins := find_margins(result)) is not None:
        # A shape with a zero in it could not be read back, and has no entries to lose.
        entry["margins"] = {name: _encode_array(x) for name, x in margins.items() if x.size}
    if (labels := result.labels) is not None:
        places, codes = np.unique(labels.codes, return_inverse=True)
        entry["labels"] = {
            "keys": labels.keys,
            "values": [storable(labels.values[place]) for place in places],
            "codes": _encode_array(codes.reshape(np.shape(labels.codes)).astype(np.int32)),
        }
    return entry


def _encode_array(value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    entries = array.astype(object)
    if array.dtype.kind == "f":  # JSON has no NaN or infinity
        entries = np.where(np.isfinite(array), entries, array.astype(str).astype(object))
    return {"dtype": array.dtype.name, "value": entries.tolist()}


def _decode(entry: Mapping[str, Any]) -> Evidence:
    arrays: Any = {field: _decode_array(entry[field], kinds) for field, kinds in _ARRAYS.items()}
    diagnostics = {key: _decode_array(x, "biuf") for key, x in entry["diagnostics"].items()}
    checks = [Check(x["name"], x["message"], Severity(x["severity"])) for x in entry["checks"]]
    method, names = entry["method"], tuple(entry["parameter_names"])
    _require(all(isinstance(text, str) for text in (method, *names)), "a name is not text")

    batch = arrays["log_evidence"].shape
    flags = [diagnostics[check.name] for check in checks]
    _require(all(x.shape == batch for x in [*arrays.values(), *flags]), "its shapes disagree")
    _require(not np.any(arrays["std_error"] < 0), "its standard error is negative")
    for check in checks:
        # A message may quote diagnostics by name, and reach nothing else.
        for _, field, spec, _ in string.Formatter().parse(check.message):
            plain = field is None or (field.isidentifier() and field in diagnostics)
            _require(plain and "{" not in (spec or ""), f"the message of {check.name!r} is faulty")
    result = Evidence(
        **arrays,
        diagnostics=diagnostics,
        approximation=None,
        method=method,
        checks=tuple(checks),
        parameter_names=names,
        margins=_decode_margins(entry["margins"], batch) if "margins" in entry else None,
        labels=_decode_labels(entry["labels"], batch) if "labels" in entry else None,
    )
    repr(jax.tree.map(lambda x: x[(0,) * len(batch)], result))  # what loads can also be printed
    return result


def _decode_margins(entry: Mapping[str, Any], batch: tuple[int, ...]) -> dict[str, Any]:
    margins = {name: _decode_array(x, "f") for name, x in entry.items()}
    for x in margins.values():
        fits = x.shape[:-1][: len(batch)] == batch and x.shape[-1:] == (len(STATISTICS),)
        _require(fits, "the shapes of its summary disagree")
    return margins


def _decode_labels(entry: Mapping[str, Any], batch: tuple[int, ...]) -> Labels:
    labels, codes = Labels.of(entry["values"], entry["keys"]), _decode_array(entry["codes"], "i")
    hash(labels.values)  # as JAX will
    widths = {len(x) if isinstance(x, tuple) else 1 for x in labels.values}
    is_named = {type(x) for x in labels.keys} == {str}
    is_named &= len(labels.keys) == 1 or widths == {len(labels.keys)}
    is_placed = codes.shape == batch and bool(np.isin(codes, labels.codes).all())
    _require(is_named and is_placed, "its labels do not fit its results")
    return dataclasses.replace(labels, codes=codes)


def _encode_terms(comparison: TermComparison) -> dict[str, Any]:
    # A digit for each term keeps a million models small.
    digits = (comparison.included + np.uint8(ord("0"))).tobytes().decode()
    columns = comparison._tally._asdict()
    return {
        "terms": comparison.terms,
        "included": digits,
        "models": {name: _encode_array(columns[name]) for name in Tally._fields[1:]},
        "prior_odds": _encode_array(comparison._prior_odds.ravel()),
        "coefficients": {name: _encode_array(x) for name, x in comparison.average().items()},
        **{name: getattr(comparison, name) for name in ("is_searched", "reliable", "messages")},
    }


def _decode_terms(entry: Mapping[str, Any]) -> TermComparison:
    kinds = {name: "b" if name == "reliable" else "f" for name in Tally._fields[1:]}
    columns = {name: _decode_array(entry["models"][name], kind) for name, kind in kinds.items()}
    terms, digits, count = entry["terms"], entry["included"], len(columns["prior"])
    flags = {name: entry[name] for name in ("is_searched", "reliable")}
    _require(all(type(x) is bool for x in flags.values()), "a flag is not true or false")
    _require(all(isinstance(x, str) for x in (*terms, *entry["messages"])), "a name is not text")
    _require(not digits.strip("01"), "its models' terms are not marked by 0 and 1")
    _require(all(x.shape == (count,) for x in columns.values()), "its shapes disagree")
    is_finite = all(np.isfinite(x).all() for x in columns.values())
    is_positive = columns["prior"].min() > 0 and columns["std_error"].min() >= 0
    _require(is_finite and is_positive, "a number is impossible")
    included = np.frombuffer(digits.encode(), np.uint8).reshape(count, len(terms)) == ord("1")
    comparison = TermComparison.of(
        terms,
        Tally(included, **columns),
        _decode_array(entry["prior_odds"], "f").reshape(np.sum(~included.all(axis=0)), 2),
        {name: _decode_array(x, "f") for name, x in entry["coefficients"].items()},
        messages=entry["messages"],
        **flags,
    )
    repr(comparison)  # what loads can also be printed
    return comparison


def _decode_array(entry: Mapping[str, Any], kinds: str) -> np.ndarray:
    dtype = np.dtype(str(entry["dtype"]))
    _require(dtype.kind in kinds, f"an array has the wrong type {dtype}")
    allowed = {"b": (bool,), "f": (int, float, str)}.get(dtype.kind, (int,))
    entries = np.array(entry["value"], dtype=object)
    _require(all(type(x) in allowed for x in entries.flat), f"an entry is not of type {dtype}")
    return np.array(entry["value"], dtype=dtype)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)

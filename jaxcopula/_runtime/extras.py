"""Importing an optional dependency, or saying how to install it."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which did not import ({error}). Install "
            f'jaxcopula[{extra}]: in a clone of jaxcopula, run pip install ".[{extra}]"'
        ) from error

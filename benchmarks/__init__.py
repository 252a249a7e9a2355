"""Measurements too long or too noisy for tests. Run each as `python -m benchmarks.NAME`.

They measure the checkout that PYTHONPATH names, if it names one, and otherwise this one.
"""

import importlib
import os
import sys

# `python -m` puts the working folder before PYTHONPATH. Only the package may come from elsewhere.
_usual = list(sys.path)
sys.path[:0] = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
importlib.import_module("jaxcopula")
sys.path[:] = _usual

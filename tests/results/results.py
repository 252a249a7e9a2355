import numpy as np

import jaxcopula as jc
from jaxcopula._runtime.checks import Check, Severity

DOUBT = Check("poor_overlap", "The overlap is only {overlap:.0f}.")
IMPROPER = Check("improper_prior", "The prior is improper.", Severity.NOTE)


def result(log_evidence, std_error=0.01, *, reliable=True, data=0, improper=False):
    """A result with chosen numbers, for testing what is done with results."""
    return jc.Evidence(
        log_evidence=np.float64(log_evidence),
        std_error=np.float64(std_error),
        reliable=np.bool_(reliable),
        diagnostics={"poor_overlap": not reliable, "overlap": 3.0}
        | ({"improper_prior": True} if improper else {}),
        approximation=None,
        data_fingerprint=np.uint32(data),
        method="evidence",
        checks=(DOUBT, IMPROPER) if improper else (DOUBT,),
        parameter_names=("x",),
    )

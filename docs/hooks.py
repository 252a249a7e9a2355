"""A hook for mkdocs, which writes the list of flags from the `Check` objects in the package."""

import ast
import html
import importlib
import string
from collections.abc import Iterator
from pathlib import Path

import jaxcopula
from jaxcopula._runtime.checks import Check, Severity

MARKER = "<!-- flags -->"
EFFECTS = {
    Severity.UNUSABLE: ("Unusable input", "These clear `reliable`, and raise `ValueError`."),
    Severity.DOUBTFUL: ("Doubtful results", "These clear `reliable`, and warn."),
    Severity.CAUTION: ("Cautions", "These warn, but the estimate stands."),
    Severity.NOTE: ("Notes", "These only add a line to the printout."),
}
# These messages are composed when they fire, since they name the user's own sites or chains.
COMPOSED = {
    "empty_chain": "A chain sat where there is no mass. Drop it from your other summaries.",
    "fixed_param": "A param site, or a substituted one, is held fixed.",
    "followed_neck": "The latent variables were integrated out, so the estimate includes the neck.",
    "formula_priors": "It states a formula's priors, and which columns are factors.",
    "frozen_bounds": "NumPyro may have returned wrong values for a site whose bound moves. Pass "
    "the MCMC object.",
    "improper_prior": "An improper prior was allowed. Compare only models that share it.",
    "likelihood_factor": "A factor that looks like a cut was taken for likelihood. If it cuts the "
    "prior, add its constant.",
    "measured_cut": "A cut prior was renormalised from its draws.",
    "measured_prior": "A Stan program's prior was divided by its mass.",
    "missed_modes": "The estimate includes a mode that the chains missed. Take your other "
    "summaries from result.draws.",
    "missing_prior": "A Stan parameter's prior is flat or improper. Give it a proper one.",
    "scaled_likelihood": "A likelihood is tempered or weighted. Remove the scale or the weights, "
    "unless they count repeated rows.",
    "scaled_priors": "Bambi scaled some priors from the data. Set your own, or try others.",
    "spare_sites": "The sampler moved sites that the model lacks. Pass the model that was sampled.",
    "structure": "It says which latent variables, ridges or peaks the fit follows.",
    "summed_modes": "Chains in far-apart modes were bridged on their own, and added. Weigh them by "
    "the shares that are given.",
    "symmetric": "Relabelled or mirrored copies of the modes were counted. Add nothing by hand.",
    "thin_cells": "A formula's factor has a level with one row, or its interaction has an empty "
    "cell. Check the labels' spelling.",
    "trusted_constant": "The model's own constant is for a cut too rare to measure. Check it.",
    "unclear_cut": "A cut may be an observation, or a constant does not match it. Add the "
    "constant that is given, or observe the condition.",
    "unclear_prior": "A Stan statement could be prior or likelihood. Add it to lprior, or put the "
    "likelihood inside if (!prior_only).",
    "unknown_mass": "A joint density of your own, or a penalty, may not leave the prior a mass of "
    "1. Add the constant that is given, or use the library's own distributions.",
    "unknown_prior_mass": "The Stan program was not found, or its prior could not be integrated. "
    "Pass code=, or give each density the constant that depends on other parameters.",
    "unmeasured_cut": "A cut leaves too few draws to measure. Use jc.restrict, add its constant, "
    "or use a truncated distribution.",
    "unmeasured_mode": "A missed mode was found, and is not included. Make a plain call with "
    "search=True, or start chains there.",
    "unmeasured_prior": "A prior could be neither integrated nor drawn from. Check its constant "
    "yourself, or build the posterior outside jit.",
}


def checks() -> Iterator[Check]:
    """Read the source, since some checks are made only when they fire."""
    package = Path(jaxcopula.__file__).parent
    for path in sorted(package.rglob("*.py")):
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.Call(
                    ast.Name("Check") | ast.Attribute(ast.Name("Check"), "literal"),
                    [ast.Constant(name), *_],
                ):
                    yield _made(node, name, module.removesuffix(".__init__"))


def _made(call: ast.Call, name: str, module: str) -> Check:
    names = dict(vars(importlib.import_module(module)))
    try:
        return eval(ast.unparse(call), names)
    except NameError:  # its message is a local variable
        call.args[1] = ast.Constant(COMPOSED[name])
        return eval(ast.unparse(call), names)


def _in_words(message: str) -> str:
    parts = string.Formatter().parse(message)
    words = "".join(
        html.escape(text, False) + (f"<i>{x}</i>" if x else "") for text, x, *_ in parts
    )
    return words.replace("|", "&#124;").replace("*", "&#42;")


def flag_tables() -> str:
    found, lines = sorted(set(checks()), key=lambda check: (check.name, check.message)), []
    for severity, (title, effect) in EFFECTS.items():
        lines += [f"### {title}", "", effect, "", "| flag | message |", "|---|---|"]
        lines += [
            f"| `{x.name}` | {_in_words(x.message)} |" for x in found if x.severity is severity
        ]
        lines.append("")
    return "\n".join(lines)


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace(MARKER, flag_tables()) if MARKER in markdown else markdown

"""Finding the program that a Stan model was built from."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxcopula._model.adapters.stan.compiled import decompile
from jaxcopula._model.adapters.stan.constants import (
    dropping_statements,
    is_truncated,
    whole_program,
)
from jaxcopula._model.adapters.stan.models import CANNOT_RUN, Model, Runner, value_and_gradient
from jaxcopula._model.adapters.stan.syntax import Program, parse, without_comments

_INCLUDE = re.compile(r'^[ \t]*#include\s*["<]?([^\s">]+)[">]?', re.M)


def find_program(
    model: Model, code: str | None, runner: Runner, point: np.ndarray, drops: bool
) -> Program | None:
    """The first that has this model's density, or that stanli cannot run to show otherwise."""
    names = {x.split(".")[0] for x in model.param_unc_names() if x}
    for program in _candidates(model, code, runner):
        if not program.blocks or names - {x.name for x in program.variables if x.is_parameter}:
            continue
        try:
            rebuilt = runner.model(whole_program(program))
        except CANNOT_RUN:
            return program
        if rebuilt.param_unc_names() != model.param_unc_names():
            continue
        ours, theirs = (
            np.append(*value_and_gradient(x, point, True, propto))
            for x, propto in ((rebuilt, True), (model, drops))
        )
        first = int(drops and bool(dropping_statements(program)))  # only the gradients can agree
        is_misread = drops and is_truncated(program)  # by stanli, as `read_tilde` explains
        if is_misread or np.allclose(
            ours[first:], theirs[first:], rtol=1e-6, atol=1e-6, equal_nan=True
        ):
            return program
    return None


def _candidates(model: Model, code: str | None, runner: Runner) -> Iterator[Program]:
    library = Path(getattr(model, "lib_path", ""))
    beside = library.parent / f"{library.stem.removesuffix('_model')}.stan"  # as BridgeStan has it
    texts = [code] if code else []
    texts += [beside.read_text(encoding="utf-8", errors="replace")] if beside.is_file() else []
    for text in texts:
        if "#include" not in without_comments(whole := _included(text, library.parent)):
            yield parse(whole)
    if decompiled := decompile(runner.compiled):
        yield parse(decompiled, has_lines=False)


def _included(code: str, folder: Path, depth: int = 8) -> str:
    """Each file goes on one line, so that the program's lines keep their numbers."""

    def text_of(found: re.Match[str]) -> str:
        paths = [x / found[1] for x in (folder, Path()) if (x / found[1]).is_file()]
        if not paths or not depth:
            return found[0]
        text = _included(paths[0].read_text(encoding="utf-8", errors="replace"), folder, depth - 1)
        return " ".join(without_comments(text).split())

    return _INCLUDE.sub(text_of, code)

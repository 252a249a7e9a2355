"""Rewriting the statements that drop a density's constants, so that they keep them."""

import re
from typing import NamedTuple

from jaxcopula._model.adapters.stan.syntax import (
    Program,
    Statement,
    closing,
    split,
    walk,
    write,
)

_DISCRETE = (
    r"(?:bernoulli|(?:beta_)?(?:neg_)?binomial|categorical|discrete_range|hypergeometric|poisson"
    r"|(?:dirichlet_)?multinomial|ordered_logistic|ordered_probit|yule_simon)(?:_2|_log|_logit|_glm)*"
)
_ENTRIES = "".join(
    f"array[] {kind} jaxcopula_entries({given} x) {{ return {value}; }}\n"
    for kind, given, value in [
        *((x, x, "{x}") for x in ("int", "real")),
        *((x, f"array[] {x}", "x") for x in ("int", "real")),
        *(("real", x, "to_array_1d(x)") for x in ("vector", "row_vector")),
    ]
)


class Tilde(NamedTuple):
    """A distribution statement."""

    call: str  # of the whole density
    truncation: str
    code: str  # statements that add both to the target


def read_tilde(statement: Statement, program: Program) -> Tilde | None:
    variate, *rest = (x.strip() for x in split(statement.text, "~"))
    if not rest:
        return None
    family, _, tail = (x.strip() for x in rest[0].partition("("))
    end = closing(tail, 0)
    arguments, truncation = tail[:end].strip(), tail[end + 1 :].strip()
    definitions = " ".join(x.text for x in program.block("functions"))
    own = re.search(rf"\b{family}_lp([dm])f\b", definitions)
    kind = own[1] if own else "m" if re.fullmatch(_DISCRETE, family) else "d"
    inside = f"({variate} | {arguments})" if arguments else f"({variate})"
    call = f"{family}_lp{kind}f{inside}"
    if not truncation:
        return Tilde(call, "", f"target += {call};")
    code = f"{statement.text};"
    if not own:
        # stanli 0.24 loses the truncation of a container whose distribution has scalar arguments.
        sizes = "".join(f" * size({x})" for x in split(arguments, ",") if x)
        each = f"jaxcopula_entry ~ {family}({arguments}) {truncation};"
        loop = f"for (jaxcopula_entry in jaxcopula_entries({variate})) {each}"
        code = f"if (1{sizes} == 1) {{ {loop} }} else {code}"
    return Tilde(call, truncation, f"{code} target += {call} - {family}_lup{kind}f{inside};")


def with_constants(statement: Statement, program: Program) -> str:
    tilde = read_tilde(statement, program)
    return tilde.code if tilde else re.sub(r"_lu(p[dm]f)\b", r"_l\1", statement.text) + ";"


def dropping_statements(program: Program) -> list[Statement]:
    return [x for x in walk(program.blocks) if re.search(r"~|_lup[dm]f\b", x.text)]


def is_truncated(program: Program) -> bool:
    return any((x := read_tilde(y, program)) and x.truncation for y in walk(program.blocks))


def assemble(program: Program, blocks: dict[str, str]) -> str:
    """A program of these blocks, after the functions of the given one."""
    functions = program.block("functions")
    own = write(functions, {x: with_constants(x, program) for x in walk(functions)})
    blocks = {"functions": _ENTRIES * is_truncated(program) + own} | blocks
    return "\n".join(f"{name} {{\n{code}\n}}" for name, code in blocks.items())


def whole_program(program: Program) -> str:
    chosen = {x: with_constants(x, program) for x in walk(program.blocks)}
    blocks = {x.text: write(x.body or [], chosen) for x in program.blocks if x.text != "functions"}
    return assemble(program, blocks)

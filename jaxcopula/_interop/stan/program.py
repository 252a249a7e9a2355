"""An outline of a Stan program: its parameters' bounds, and the densities that it adds up.

It comes from the source, or else from the compiled form that a stanli model carries.
"""

import base64
import collections
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

_COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"]*"', re.S)
_DENSITY_CALL = re.compile(r"\b(\w+)_(lu?p[dm]f)\s*\(([^|;]*)(?:\|([^;]*))?")
_PASSED_DENSITY = re.compile(r"\b(\w+)_lup[dm]f\b(?!\s*\()")  # as to reduce_sum
_DISTRIBUTION_STATEMENT = re.compile(r"([^;{}~]*)~\s*(\w+)\s*\(([^;]*)")
_LOG_OF_TWO = re.compile(r"\blog2\s*\(\s*\)|\blog\s*\(\s*(?:2\.?0*|0?\.50*)\s*\)")
_COMPILED_PREFIX = "STANLI2:"
# A name follows its length. After a density's comes a zero if its constants are kept.
_COMPILED_CALL = re.compile(rb"\x00\x00\x00(\w+)_lu?p[dm]f(\W)")
_COMPILED_NAME = re.compile(rb"\x00([\x01-\x7f])\x00\x00\x00(?=[A-Za-z])")


class Bounds(NamedTuple):
    lower: str | None = None  # as written
    upper: str | None = None
    is_ordered: bool = False


class Term(NamedTuple):
    variates: frozenset[str]  # the names to the left of the bar or the tilde
    family: str
    drops_constants: bool
    is_truncated: bool
    arguments: str | None  # as written, if that is known
    shown: str  # its line, for a message


class Outline(NamedTuple):
    parameters: dict[str, Bounds]
    terms: list[Term]
    corrections: collections.Counter[str]  # calls of a family's distribution function; "" is log 2


def find_source(model: Any) -> str | None:
    """BridgeStan builds `name_model.so` beside `name.stan`."""
    library = Path(getattr(model, "lib_path", ""))
    path = library.parent / f"{library.stem.removesuffix('_model')}.stan"
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else None


def outline_source(source: str) -> Outline:
    code = _COMMENT_OR_STRING.sub(lambda found: re.sub(r"[^\n]", " ", found[0]), source)
    # Generated quantities come last, and add nothing to the density.
    code, lines = re.split(r"\bgenerated\s+quantities\b", code)[0], source.split("\n")

    def term(variate: str, family: str, drops: bool, rest: str, place: int) -> Term:
        number = code.count("\n", 0, place)
        shown = f"line {number + 1}: {lines[number].strip()}"
        names = frozenset(re.findall(r"[A-Za-z]\w*", variate))
        return Term(names, family, drops, bool(re.search(r"\)\s*T\s*\[", rest)), rest, shown)

    terms = {
        x.start(2): term(x[1], x[2], True, x[3], x.start(2))
        for x in _DISTRIBUTION_STATEMENT.finditer(code)
    }
    for start in (x.start() for x in re.finditer(r"\b\w+_lu?p[dm]f\s*\(", code)):
        if call := _DENSITY_CALL.match(code, start):
            terms[start] = term(call[3], call[1], "u" in call[2], call[4] or "", start)
    terms |= {
        x.start(): term("", x[1], True, "", x.start()) for x in _PASSED_DENSITY.finditer(code)
    }
    corrections = collections.Counter(re.findall(r"\b(\w+?)_l?c?cdf\b", code))
    corrections[""] = len(_LOG_OF_TWO.findall(code))
    return Outline(_declared(code), [terms[place] for place in sorted(terms)], corrections)


def _declared(code: str) -> dict[str, Bounds]:
    blocks = re.findall(r"(transformed\s+)?\bparameters\s*\{([^{}]*)\}", code)
    parameters: dict[str, Bounds] = {}
    for declaration in next((body for prefix, body in blocks if not prefix), "").split(";"):
        limits = dict(re.findall(r"\b(lower|upper)\s*=\s*((?:\([^()]*\)|[^,>])+)", declaration))
        lower, upper = (limits[x].strip() if x in limits else None for x in ("lower", "upper"))
        bounds = Bounds(lower, upper, bool(re.search(r"\b(positive_)?ordered\s*\[", declaration)))
        if names := re.search(r"[\s>\]]((?:\w+\s*,\s*)*\w+)\s*$", declaration):
            parameters |= dict.fromkeys(re.findall(r"\w+", names[1]), bounds)
    return parameters


def outline_compiled(model: Any, parameters: list[str]) -> Outline | None:
    """None for any model but stanli's, and for a format of stanli's that has not been checked."""
    try:
        text = json.loads(model.data)["__stanli"]["mir"]
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    if not text.startswith(_COMPILED_PREFIX):
        return None
    program = base64.b64decode(text.removeprefix(_COMPILED_PREFIX))
    bounds = {name: _compiled_bounds(program, name) for name in parameters}
    # Generated quantities follow the statements that write the parameters out.
    program = program.partition(b"FnWriteParam")[0]
    terms = []
    for call in _COMPILED_CALL.finditer(program):
        first = _COMPILED_NAME.search(program, call.end() + 4)
        variate = program[first.end() :][: first[1][0]].decode("latin-1") if first else ""
        family, drops = call[1].decode(), call[2] != b"\x00"
        shown = f"{variate} ~ {family}(...), or {family}_lupdf" if drops else f"{family}_lpdf"
        terms.append(Term(frozenset([variate]), family, drops, False, None, shown))
    calls = re.findall(rb"\x00([a-z]\w*?)_l?c?cdf\x00", program)
    corrections = collections.Counter(family.decode() for family in calls)
    corrections[""] = len(re.findall(rb"\x00log2\x00{5}|\x00log\x00\x01\x00{3}\x01", program))
    return Outline(bounds, terms, corrections)


def _compiled_bounds(program: bytes, name: str) -> Bounds:
    declaration = len(name).to_bytes(4, "little") + name.encode()
    pattern = re.escape(declaration) + rb".\x00\x00\x00S[A-Z].*?\(constrain\s+\(?(\w+)([ -~\n]*)"
    if not (found := re.search(pattern, program, re.S)):
        return Bounds()
    kind, limits = found[1].decode(), found[2].decode().partition("(dims")[0]
    ends = [x or "?" for x in re.findall(r"\(pattern\s+\((?:Lit\s+\w+\s+([^)]+))?", limits)] or [
        "?"
    ]
    lower, upper = (
        end if x in kind else None for x, end in (("Lower", ends[0]), ("Upper", ends[-1]))
    )
    return Bounds(lower, upper, "Ordered" in kind)

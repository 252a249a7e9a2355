"""An outline of a Stan program: its parameters' bounds, and the densities that it adds up.

It comes from the source, or else from the compiled form that a stanli model carries.
"""

import base64
import collections
import itertools
import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

_COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"]*"', re.S)
_DENSITY_CALL = re.compile(r"\b(\w+)_(lu?p[dm]f)\s*\(([^|;]*)(?:\|([^;]*))?")
_PASSED_DENSITY = re.compile(r"\b(\w+)_lup[dm]f\b(?!\s*\()")  # as to reduce_sum
_DISTRIBUTION_STATEMENT = re.compile(r"([^;{}~]*)~\s*(\w+)\s*\(([^;]*)")
_LOG_OF_TWO = re.compile(r"\blog2\s*\(\s*\)|\blog\s*\(\s*(?:2\.?0*|0?\.50*)\s*\)")
_NUMBER = r"\d+\.?\d*(?:e-?\d+)?"
_HARD_CUT = re.compile(
    r"if\s*\(([^;{}]*)(?:(?:\{[^{}]*\}|;)\s*else\b)?[^;}]*(?:reject\s*\(|negative_infinity)"
    r"|\+=([^;]*\?[^;]*negative_infinity)"
)
_KINDS = {
    "order": "ordered",
    "zero sum": "sum_?to_?zero",
    "other": "simplex|unit_?vector|stochastic|cholesky|corr|cov",
}
_COMPILED_PREFIX = "STANLI2:"
# A name follows its length. After a density's comes a zero if its constants are kept.
_COMPILED_CALL = re.compile(rb"\x00\x00\x00(\w+)_lu?p[dm]f(\W)")
_COMPILED_NAME = re.compile(rb"\x00([\x01-\x7f])\x00\x00\x00(?=[A-Za-z])")


class Bounds(NamedTuple):
    lower: str | None = None  # as written
    upper: str | None = None
    kind: str | None = None  # of constraint, among `_KINDS`


class Term(NamedTuple):
    variates: frozenset[str]  # the names to the left of the bar or the tilde
    family: str
    drops_constants: bool
    is_truncated: bool
    arguments: str | None  # as written, if that is known
    shown: str  # its line, for a message
    variate: str = ""  # as written, if that is known


class Outline(NamedTuple):
    parameters: dict[str, Bounds]
    terms: list[Term]
    # How many entries the program's constants may normalise: by a family's distribution function,
    # by log 2 under "", or for a kind of constraint. "unknown" stands for any other term.
    corrections: dict[str, float]
    scalars: frozenset[str] = frozenset()
    hard_cuts: tuple[str, ...] = ()  # lines that rule out some parameters, whatever the data


def find_source(model: Any) -> str | None:
    """BridgeStan builds `name_model.so` beside `name.stan`."""
    library = Path(getattr(model, "lib_path", ""))
    path = library.parent / f"{library.stem.removesuffix('_model')}.stan"
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else None


def outline_source(source: str) -> Outline:
    code = _COMMENT_OR_STRING.sub(lambda found: re.sub(r"[^\n]", " ", found[0]), source)
    # Generated quantities come last, and add nothing to the density.
    code, lines = re.split(r"\bgenerated\s+quantities\b", code)[0], source.split("\n")

    def shown(place: int) -> str:
        number = code.count("\n", 0, place)
        return f"line {number + 1}: {lines[number].strip()}"

    def term(variate: str, family: str, drops: bool, rest: str, place: int) -> Term:
        is_truncated = bool(re.search(r"\)\s*T\s*\[", rest))
        arguments, bare = _until_closed(rest), re.sub(r"^\s*for\s*\([^)]*\)", "", variate).strip()
        return Term(names_in(variate), family, drops, is_truncated, arguments, shown(place), bare)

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
    parameters = _declared(code)
    scalars = frozenset(re.findall(r"[;{]\s*(?:real|int)\s*(?:<[^;]*?>)?\s*(\w+)\s*(?=[;=])", code))
    data = names_in(" ".join(re.findall(r"\bdata\s*\{([^{}]*)", code)))
    hard_cuts = tuple(
        shown(x.start())
        for x in _HARD_CUT.finditer(code)
        if (read := names_in(x[1] or x[2])) & parameters.keys() and not read & data
    )
    in_order = [terms[place] for place in sorted(terms)]
    return Outline(parameters, in_order, _corrections(code, scalars), scalars, hard_cuts)


def names_in(text: str) -> frozenset[str]:
    """Of variables, and not of functions."""
    return frozenset(re.findall(r"\b[A-Za-z]\w*\b(?!\s*\()", text))


def _until_closed(text: str, brackets: str = "()") -> str:
    """Up to the bracket that closes one which was opened just before the text."""
    depths = itertools.accumulate((x == brackets[0]) - (x == brackets[1]) for x in text)
    return text[: next((at for at, depth in enumerate(depths) if depth < 0), None)]


def _summands(expression: str) -> list[str]:
    depths = list(itertools.accumulate((x in "([") - (x in ")]") for x in expression))
    signs = [x.end() - 1 for x in re.finditer(r"[\w)\]]\s*(?<!\de)[-+]", expression)]
    edges = [0, *(at for at in signs if not depths[at]), len(expression)]
    return [expression[start:stop] for start, stop in itertools.pairwise(edges)]


def _corrections(code: str, scalars: frozenset[str]) -> dict[str, float]:
    """A term is enough for any number of entries, unless the text shows how often it is added."""
    repeated = [
        range(x.start(), x.end() + (x[1] == "{") * len(_until_closed(code[x.end() :], "{}")))
        for x in re.finditer(r"\b(?:for|while|functions)\b[^;{]*([;{])", code)
    ]
    found: dict[str, float] = collections.defaultdict(float)
    counted = [False] * len(code)
    for statement in re.finditer(r"\btarget\s*\+=([^;]*)", code):
        counted[slice(*statement.span())] = [True] * len(statement[0])
        for term in _summands(statement[1]):
            plain = re.fullmatch(
                rf"[-+\s]*(?:({_NUMBER})\s*\*\s*)?\w+\s*\(([^()]*)\)(?:\s*\*\s*({_NUMBER}))?\s*",
                term,
            )
            count = math.inf
            if plain and names_in(plain[2]) <= scalars:
                count = float(plain[1] or 1) * float(plain[3] or 1)
            if any(statement.start() in span for span in repeated):
                count = math.inf
            if (key := _corrected(term)) is not None:
                found[key] += count
    # A distribution function may also reach the target by way of a variable or a function.
    for call in re.finditer(r"\b(\w+?)_l?c?cdf\b", code):
        found[call[1]] += 0 if counted[call.start()] else math.inf
    return found


def _corrected(term: str) -> str | None:
    """What a term of the target may normalise, or None if it is just a density."""
    if call := re.search(r"\b(\w+?)_l?c?cdf\b", term):
        return call[1]
    if re.search(r"_lpdf\s*\(\s*0\.?0*\s*\|", term) and term.lstrip().startswith("-"):
        return "zero sum"
    if re.search(r"_lu?p[dm]f\b", term):
        return None
    if _LOG_OF_TWO.search(term):
        return ""
    factorials = "|".join(str(math.factorial(size)) for size in range(3, 13))
    if re.search(rf"\b[lt]gamma\s*\(|\blog\s*\(\s*(?:{factorials})\.?0*\s*\)", term):
        return "order"
    if "negative_infinity" in term and not re.search(r"[?:](?![\s0.]*(?:[:)]|$|neg))", term):
        return None
    return "zero sum" if re.search(r"\bpi\s*\(", term) else "unknown"


def _bounds(lower: str | None, upper: str | None, declared_type: str) -> Bounds:
    kind = next((x for x, words in _KINDS.items() if re.search(words, declared_type, re.I)), None)
    return Bounds("0" if "positive" in declared_type.lower() else lower, upper, kind)


def _declared(code: str) -> dict[str, Bounds]:
    blocks = re.findall(r"(transformed\s+)?\bparameters\s*\{([^{}]*)\}", code)
    parameters: dict[str, Bounds] = {}
    for declaration in next((body for prefix, body in blocks if not prefix), "").split(";"):
        limits = dict(re.findall(r"\b(lower|upper)\s*=\s*((?:\([^()]*\)|[^,>])+)", declaration))
        lower, upper = (limits[x].strip() if x in limits else None for x in ("lower", "upper"))
        declared_type = re.findall(r"^\s*(?:array\s*\[.*?\]\s*(?=[a-z]))?(\w*)", declaration, re.S)
        bounds = _bounds(lower, upper, declared_type[0])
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
    # This form does not show how often a term is added, unless the program multiplies nothing.
    count = math.inf if b"Times__" in program else 1
    corrections: dict[str, float] = collections.defaultdict(float, unknown=1)
    for call in re.finditer(rb"\x00([a-z]\w*?)_l?c?cdf\x00", program):
        corrections[call[1].decode()] += count
    for _ in re.finditer(rb"\x00log2\x00{5}|\x00log\x00\x01\x00{3}\x01", program):
        corrections[""] += count
    corrections["order"] = corrections[""] + program.count(b"\x00lgamma\x00")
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
    return _bounds(lower, upper, kind)

"""A Stan program as a tree of statements, with what each of them reads and writes."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from jaxcopula._runtime.escaping import printable

_COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"]*"', re.S)
_NAME = re.compile(r"(?<![\w.])[A-Za-z]\w*\b(?!\s*\()")
_TYPE = re.compile(
    r"(?:array|int|real|complex\w*|tuple|simplex|(?:positive_)?ordered|cholesky_factor_co(?:rr|v)"
    r"|(?:\w+_)?(?:vector|matrix))\b"
)
_HEAD = re.compile(r"(?:for|while|if|profile)\s*\(")
_LOOP = re.compile(r"for\s*\(\s*(\w+)\s+in\b(.*)\)", re.S)
_MAX_SHOWN, _MAX_LISTED = 160, 6


@dataclasses.dataclass(eq=False)
class Statement:
    """A simple statement without its semicolon, or the head of a compound one with its body."""

    text: str
    line: int
    body: list["Statement"] | None = None
    otherwise: list["Statement"] = dataclasses.field(default_factory=list)
    block: str = ""
    scope: dict[str, "Variable"] = dataclasses.field(default_factory=dict)
    heads: tuple["Statement", ...] = ()  # of the loops and branches that decide whether it runs

    def __str__(self) -> str:
        text = " ".join(self.text.split())
        cut = text if len(text) <= _MAX_SHOWN else text[:_MAX_SHOWN] + "..."
        return printable(f"line {self.line}: {cut};" if self.line else f"{cut};")


class Assignment(NamedTuple):
    statement: Statement
    operator: str
    value: str


@dataclasses.dataclass(eq=False)
class Variable:
    name: str
    type: str  # as written, with bounds and sizes
    declaration: Statement
    assignments: list[Assignment] = dataclasses.field(default_factory=list)

    @property
    def is_parameter(self) -> bool:
        return self.declaration.block == "parameters"

    @property
    def is_data(self) -> bool:
        return self.declaration.block.endswith("data")

    @property
    def is_container(self) -> bool:
        return "[" in outline(self.type)

    @property
    def base(self) -> str:
        """The type of an element of the array, without its bounds and sizes."""
        return re.findall(r"\w+", outline(self.type))[-1]

    @property
    def bounds(self) -> dict[str, str]:
        inside = re.search(r"<(.*)>", self.type, re.S)
        pairs = (x.partition("=") for x in split(inside[1], ",")) if inside else ()
        return {k.strip(): x.strip() for k, _, x in pairs if k.strip() in ("lower", "upper")}

    @property
    def is_transformed(self) -> bool:
        """Whether its type ties its entries together, as that of a simplex does."""
        return self.base not in ("int", "real", "vector", "row_vector", "matrix")

    @property
    def is_constrained(self) -> bool:
        return bool(self.bounds) or self.is_transformed


class Program(NamedTuple):
    blocks: list[Statement]
    variables: list[Variable]

    def block(self, name: str) -> list[Statement]:
        return next((x.body or [] for x in self.blocks if x.text == name), [])


def listed(statements: Iterable[Statement]) -> str:
    return "".join(f"\n    {x}" for x in list(dict.fromkeys(statements))[:_MAX_LISTED])


def without_comments(source: str) -> str:
    """Strings are emptied too, and every line keeps its number."""
    return _COMMENT_OR_STRING.sub(
        lambda x: '""' if x[0][0] == '"' else " " + "\n" * x[0].count("\n"), source
    )


def parse(source: str, has_lines: bool = True) -> Program:
    """Generated quantities are left out, since they add nothing to the density."""
    code = re.split(r"\bgenerated\s+quantities\b", without_comments(source))[0]
    program = Program([], [])
    scope: dict[str, Variable] = {}
    for block in _Parser(code, has_lines).statements(has_definitions=True):
        block.text = " ".join(block.text.split())
        _resolve(block.body or [], block.text, scope, (), program.variables)
        program.blocks.append(block)
    return program


class _Parser:
    def __init__(self, code: str, has_lines: bool) -> None:
        self.code, self.has_lines, self.at = code, has_lines, 0

    def take(self, pattern: str) -> bool:
        found = re.compile(rf"\s*(?:{pattern})").match(self.code, self.at)
        self.at = found.end() if found else self.at
        return bool(found)

    def statements(self, has_definitions: bool = False) -> list[Statement]:
        """Those up to the closing brace. A definition is a block of the program, or a function."""
        found = []
        while not self.take(r"\}|\Z"):
            found.append(self.statement(has_definitions))
        return found

    def statement(self, is_definition: bool = False) -> Statement:
        self.take("")
        code, start = self.code, self.at
        line = self.has_lines * (code.count("\n", 0, start) + 1)
        if head := _HEAD.match(code, start):
            self.at = closing(code, head.end()) + 1
            text, body = code[start : self.at], [self.statement()]
            has_else = text.startswith("if") and self.take(r"else\b")
            return Statement(text, line, body, [self.statement()] if has_else else [])
        if self.take(r"\{"):
            return Statement("", line, self.statements())
        self.take(r"[^;{]*" if is_definition else r"[^;]*")
        text = code[start : self.at].strip()
        if self.take(r"\{"):
            return Statement(text, line, self.statements(text == "functions"))
        self.take(";")
        return Statement(text, line)


def _resolve(
    statements: list[Statement],
    block: str,
    scope: dict[str, Variable],
    heads: tuple[Statement, ...],
    variables: list[Variable],
) -> None:
    """Find the variable behind each name. Declarations are added to `scope` and `variables`."""
    for statement in statements:
        statement.block, statement.heads, text = block, heads, statement.text
        if statement.body is not None:
            inner, own = dict(scope), (statement,) if _HEAD.match(text) else ()
            if loop := _LOOP.fullmatch(text):
                inner[loop[1]] = Variable(loop[1], "int", statement)
                if ":" not in outline(loop[2]):  # over a container's entries
                    inner[loop[1]].assignments.append(Assignment(statement, "=", loop[2]))
            elif block == "functions" and text and not own:
                names = re.findall(r"(\w+)\s*[,)]", text)
                inner |= {x: Variable(x, "argument", statement) for x in names}
            for body in statement.body, statement.otherwise:
                _resolve(body, block, dict(inner), heads + own, variables)
            if text.startswith(("for", "while")):
                inside = list(walk(statement.body))
                exits = [y for x in inside if _is_jump(x) for y in x.heads]
                for x in inside:
                    x.heads = tuple(dict.fromkeys([*x.heads, *exits]))
        elif _TYPE.match(text):
            declared = ""
            for part in split(text, ","):
                left, *value = split(part, "=")
                name = re.findall(r"\w+", left)[-1]
                declared = declared or left.rstrip().removesuffix(name).strip()
                variables.append(Variable(name, declared, statement))
                scope[name] = variables[-1]
                if value:
                    right = part[len(left) + 1 :]
                    scope[name].assignments.append(Assignment(statement, "=", right))
        elif found := re.match(r"([\w\s.\[\]()]+?)((?:\.?[-+*/])?=)(?!=)", outline(text)):
            for name in _NAME.findall(text[: found.end(1)] if text[0] == "(" else found[1]):
                if name in scope:
                    scope[name].assignments.append(
                        Assignment(statement, found[2], text[found.end() :])
                    )
        statement.scope = dict(scope)


def walk(statements: Iterable[Statement]) -> Iterator[Statement]:
    """The simple statements among them, at any depth and in order."""
    for x in statements:
        yield from [x] if x.body is None else walk(x.body + x.otherwise)


def _is_jump(statement: Statement) -> bool:
    return statement.text in ("break", "continue")


def write(statements: Iterable[Statement], chosen: Mapping[Statement, str]) -> str:
    """The code that is given for each chosen statement, inside its loops and branches."""
    live = {head for x in chosen for head in x.heads}

    def code(x: Statement) -> str:
        if x.body is None:
            return chosen.get(x, f"{x.text};" if _is_jump(x) else "")
        if not any(y in chosen or (_is_jump(y) and y.heads[-1] in live) for y in walk([x])):
            return ""
        otherwise = f" else {{ {write(x.otherwise, chosen)} }}" if x.otherwise else ""
        return f"{x.text} {{\n{write(x.body, chosen)}\n}}{otherwise}"

    return "\n".join(filter(None, map(code, statements)))


def closing(text: str, start: int) -> int:
    """The place of the bracket that closes one which was opened just before `start`."""
    depths = itertools.accumulate((x in "([{") - (x in ")]}") for x in text[start:])
    return start + next((at for at, depth in enumerate(depths) if depth < 0), len(text) - start)


def outline(text: str) -> str:
    """The text with blanks for whatever is inside brackets, and for the bounds of a type."""
    blanked, depth = [], 0
    for x in text:
        depth -= x in ")]}"
        blanked.append(" " if depth else x)
        depth += x in "([{"
    bounds = r"<\s*(?:lower|upper|offset|multiplier)\s*=[^>]*>"
    return re.sub(bounds, lambda x: " " * len(x[0]), "".join(blanked))


def split(text: str, separators: str) -> list[str]:
    """At each separator that is outside all brackets."""
    places = [at for at, x in enumerate(outline(text)) if x in separators]
    return [text[a + 1 : b] for a, b in itertools.pairwise([-1, *places, len(text)])]


def summands(expression: str) -> list[str]:
    """Each with its minus sign, if it has one."""
    flat = outline(expression)
    if re.search(r"[?<>=|&]", flat):
        return [expression.strip()]
    signs = [x.end() - 1 for x in re.finditer(r"[\w)\]'](?<![\d.][eE])\s*[-+]|\d\.\s*[-+]", flat)]
    parts = (expression[a:b] for a, b in itertools.pairwise([0, *signs, len(expression)]))
    return [x.strip().removeprefix("+").strip() for x in parts]


def calls(text: str, pattern: str) -> Iterator[tuple[re.Match[str], list[str]]]:
    """Each call of a function whose name fits the pattern, and its arguments."""
    for found in re.finditer(rf"\b(?:{pattern})\s*\(", text):
        inside = text[found.end() : closing(text, found.end())]
        yield found, [x.strip() for x in split(inside.replace("||", "&&"), ",|")]


def named(text: str, statement: Statement) -> list[Variable]:
    return [statement.scope[x] for x in _NAME.findall(text) if x in statement.scope]


def needed(text: str, statement: Statement) -> set[Variable]:
    """All that is needed to evaluate the text there, given the parameters."""
    found: set[Variable] = set()
    queue = [(text, statement)]
    while queue:
        text, statement = queue.pop()
        pairs = [(text, statement), *((x.text, x) for x in statement.heads)]
        for x in {y for pair in pairs for y in named(*pair)} - found:
            found.add(x)
            if not x.is_parameter:
                writers = [x.declaration, *(y.statement for y in x.assignments)]
                queue += [(y.text, y) for y in writers]
    return found


def sources(text: str, statement: Statement, with_indices: bool = False) -> set[Variable]:
    """The variables whose values flow into the text's, and not just their sizes."""
    found: set[Variable] = set()
    queue = [(text, statement)]
    while queue:
        text, statement = queue.pop()
        skipped = r"\b(?:size|rows|cols|dims|num_elements)\s*\("
        skipped += "" if with_indices else r"|(?<=[\w)\]])\s*\["
        while start := re.search(skipped, text):
            text = text[: start.start()] + text[closing(text, start.end()) + 1 :]
        for x in set(named(text, statement)) - found:
            found.add(x)
            for y in x.assignments:
                queue += [(y.value, y.statement), *conditions(y.statement)]
    return found


def conditions(statement: Statement) -> list[tuple[str, Statement]]:
    return [(x.text, x) for x in statement.heads if x.text.startswith(("if", "while"))]

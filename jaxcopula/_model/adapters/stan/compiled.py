"""Stan code for the compiled form that a stanli model carries in place of its text."""

import base64
import re
import struct
from collections.abc import Callable
from typing import NamedTuple, TypeVar

_PREFIX = "STANLI2:"  # the layout of stanli 0.24
_LEAVES = ("void", "int", "real", "complex", "vector", "row_vector", "matrix")
_SIZED = dict(
    zip(
        ("SInt", "SReal", "SVector", "SRowVector", "SMatrix"),
        ("int", "real", *_LEAVES[4:]),
        strict=True,
    )
)
_BOUNDS = {1: "lower={}", 2: "upper={}", 3: "lower={}, upper={}"}
_BOUNDS |= {4: "offset={}", 5: "multiplier={}", 6: "offset={}, multiplier={}"}
_TYPES = {7: "simplex", 8: "ordered", 9: "positive_ordered", 10: "cholesky_factor_corr"}
_TYPES |= {11: "unit_vector", 13: "corr_matrix", 14: "cov_matrix", 15: "cholesky_factor_cov"}
_INFIX = {
    **{"Plus": "+", "Minus": "-", "Times": "*", "Divide": "/", "IntDivide": "%/%", "Modulo": "%"},
    **{"EltTimes": ".*", "EltDivide": "./", "Pow": "^", "EltPow": ".^", "LDivide": "\\"},
    **{"Equals": "==", "NEquals": "!=", "Less": "<", "Leq": "<=", "Greater": ">", "Geq": ">="},
}
_FORMS = {
    **{"PMinus__": "-{}", "PPlus__": "{}", "PNot__": "!{}", "Transpose__": "{}'"},
    **{"IndexAll": ":", "IndexSingle": "{}", "IndexMulti": "{}"},
    **{"IndexUpfrom": "{}:", "IndexBetween": "{}:{}"},
    **{"FnNegInf": "negative_infinity()", "FnLength": "size({})", "FnReject": "reject(0)"},
}
T = TypeVar("T")


class _Expression(NamedTuple):
    text: str
    type: str
    is_atom: bool = True

    def __str__(self) -> str:
        return self.text if self.is_atom else f"({self.text})"


class _Type(NamedTuple):
    base: str
    sizes: list[str]

    def written(self, constraint: tuple[int, list[str]] = (0, [])) -> str:
        (kind, limits), base = constraint, self.base
        depth = len(self.sizes) - ("vector" in base) - 2 * (base == "matrix")
        outer, inner = (
            self.sizes[:depth],
            self.sizes[depth : depth + 1 if kind in (10, 13, 14) else None],
        )
        base = f"sum_to_zero_{base}" if kind == 12 else _TYPES.get(kind, base)
        base += f"<{_BOUNDS[kind].format(*limits)}>" if kind in _BOUNDS else ""
        array, sizes = (f"[{', '.join(x)}]" if x else "" for x in (outer, inner))
        return f"{'array' * bool(array)}{array} {base}{sizes}"


def decompile(compiled: str) -> str | None:
    """None for a layout that is not known. Compare the result with the model before trusting it."""
    if not compiled.startswith(_PREFIX):
        return None
    try:
        code = _Reader(base64.b64decode(compiled.removeprefix(_PREFIX))).program()
    except (struct.error, LookupError, ValueError):
        return None
    return re.sub(r"(?<=\w)__\b", "_own", code)  # such names are kept for the compiler


class _Reader:
    def __init__(self, payload: bytes) -> None:
        self.payload, self.at = payload, 0
        self.inputs: dict[str, _Type] = {}
        self.declared: dict[str, _Type] = {}
        self.parameters: list[str] = []
        self.checked: dict[str, list[tuple[int, list[str]]]] = {}
        self.returned = "void"

    def number(self, form: str = "B") -> int:
        (value,) = struct.unpack_from(f"<{form}", self.payload, self.at)
        self.at += struct.calcsize(f"<{form}")
        return value

    def string(self) -> str:
        size = self.number("I")
        self.at += size
        return self.payload[self.at - size : self.at].decode()

    def many(self, read: Callable[[], T]) -> list[T]:
        return [read() for _ in range(self.number("I"))]

    def texts(self) -> list[str]:
        return [x.text for x in self.many(self.expression)]

    def unsized(self) -> str:
        depth, leaf = self.number(), _LEAVES[self.number()]
        return f"array[{',' * (depth - 1)}] {leaf}" if depth else leaf

    def sized(self) -> _Type:
        base, sizes, element, _ = self.string(), self.texts(), self.string(), self.string()
        return _Type(_SIZED.get(element or base, "unknown"), sizes)

    def constraint(self) -> tuple[int, list[str]] | None:
        if not self.number():
            return None
        kind, limits, _ = self.number(), self.many(self.expression), self.string()
        return kind, list(map(str, limits))

    def expression(self) -> _Expression:
        tag, is_atom = self.number(), True
        if tag in (0, 3):
            text = self.string() if tag == 0 else self.string()[:0] + '""'
        elif tag in (1, 2):
            text = repr(self.number("i" if tag == 1 else "d"))
            is_atom = not text.startswith("-")
        elif tag == 4:
            _, name, drops = self.number(), self.string(), self.number()
            text, is_atom = _call(name, bool(drops), self.many(self.expression))
        else:
            first, *rest = self.many(self.expression)
            is_atom = tag == 6 or (tag == 5 and first.is_atom)
            text = {
                5: first.text,
                6: f"{first}[{', '.join(x.text for x in rest)}]",
                7: f"{first} ? {' : '.join(map(str, rest))}",
                8: " || ".join(map(str, [first, *rest])),
                9: " && ".join(map(str, [first, *rest])),
            }[tag]
        _, kind, _, _, _ = (
            self.string(),
            self.unsized(),
            self.number(),
            self.number(),
            self.string(),
        )
        if kind == "real" and re.fullmatch(r"-?\d+", text):
            text += ".0"
        return _Expression(text, kind, is_atom)

    def body(self) -> str:
        return "\n".join(filter(None, self.many(self.statement)))

    def statement(self) -> str:
        tag = self.number()
        if tag in (10, 11):
            return "break;" if tag == 10 else "continue;"
        code = ""
        if tag == 0:
            code = self.declaration()
        elif tag == 1:
            name, indices, value = self.string(), self.texts(), self.expression().text
            left = name + f"[{', '.join(indices)}]" * bool(indices)
            rest = value.removeprefix(f"{left} + ")
            code = "" if self.is_input(name) else f"{left} {'+' * (rest != value)}= {rest};"
        elif tag == 2:
            code = f"target += {self.expression().text};"
        elif tag in (3, 4):
            code = self.body()
            code = f"{{\n{code}\n}}" if tag == 3 and code else code
        elif tag == 5:
            name, low, high = self.string(), self.expression(), self.expression()
            code = f"for ({name} in {low}:{high}) {{ {self.body()} }}"
        elif tag in (6, 7):
            head = f"{'if' if tag == 6 else 'while'} ({self.expression().text}) "
            code = head + " else ".join(f"{{ {x} }}" for x in self.many(self.statement))
        elif tag == 8:
            name, given, constraint = self.string(), self.many(self.expression), self.constraint()
            self.checked.setdefault(checked := self.string(), []).extend(filter(None, [constraint]))
            code = f"/* {checked} */" if name == "FnCheck" else f"{_call(name, False, given)[0]};"
            code = "" if code.startswith("Fn") else code
        elif tag == 9:
            value_, self.returned = self.expression()[:2] if self.number() else ("", "void")
            code = f"return {value_};"
        self.string()
        return code

    def declaration(self) -> str:
        name, kind, _ = self.string(), self.sized(), self.number()
        value = f" = {self.expression().text}" if self.number() else ""
        constraint, _ = self.constraint(), self.texts()
        self.declared[name] = kind
        if constraint:
            self.parameters.append(f"{kind.written(constraint)} {name};")
        return "" if constraint or self.is_input(name) else f"{kind.written()} {name}{value};"

    def is_input(self, name: str) -> bool:
        return name in self.inputs or name == "pos__" or name.endswith("_flat__")

    def function(self) -> tuple[str, str]:
        name, names, _ = self.string(), self.many(self.string), self.many(self.string)
        kinds, are_data, self.returned = self.many(self.unsized), self.many(self.number), "void"
        formals = (f"{'data ' * x}{y} {z}" for x, y, z in zip(are_data, kinds, names, strict=True))
        body = self.body()
        return name, f"{self.returned} {name}({', '.join(formals)}) {{\n{body}\n}}"

    def program(self) -> str:
        self.inputs = dict(self.many(lambda: (self.string(), self.sized())))
        prepared, self.checked = self.body(), {}
        # The transformed parameters need a block of their own only as far as the last check.
        checked, _, model = self.body().rpartition("*/")
        checked, parameters = checked + "*/" * bool(checked), "\n".join(self.parameters)
        for name in self.checked.keys() & self.declared.keys():
            kinds, limits = zip(*sorted(self.checked[name]), strict=True)
            both = sum(kinds), [y for x in limits for y in x]  # a lower and an upper bound make 3
            plain, bounded = self.declared[name].written(), self.declared[name].written(both)
            checked = re.sub(rf"{re.escape(plain)}(?= {name}\b)", bounded, checked, count=1)
        self.body()  # the generated quantities
        functions, used = self.many(self.function), prepared + checked + model
        for name, code in functions[::-1]:  # most have been inlined
            used += code * (name in used or name.replace("_lp", "_lup") in used)
        blocks = {
            "functions": "\n".join(code for _, code in functions if code in used),
            "data": "\n".join(f"{x.written()} {name};" for name, x in self.inputs.items()),
            "transformed data": prepared,
            "parameters": parameters,
            "transformed parameters": checked,
            "model": model,
        }
        return "\n".join(f"{name} {{\n{code}\n}}" for name, code in blocks.items())


def _call(name: str, drops_constants: bool, given: list[_Expression]) -> tuple[str, bool]:
    """The text, and whether it binds as tightly as a name."""
    texts = [x.text for x in given]
    if name.endswith("__") and (sign := _INFIX.get(name[:-2])):
        # Brackets that are not needed would hide the summands of a sum.
        is_sum = sign in "+-" and not re.search(r"[?<>=|&]", re.sub(r"\(.*\)", "", texts[0]))
        return f"{texts[0] if is_sum else given[0]} {sign} {given[1]}", False
    if name in _FORMS:
        return _FORMS[name].format(*given), not name.endswith("__")
    if name in ("FnMakeArray", "FnMakeRowVec"):
        return ("{%s}" if name == "FnMakeArray" else "[%s]") % ", ".join(texts), True
    if re.search(r"_(lu?p[dm]f|l?c?cdf)$", name) and texts[1:]:
        texts[:2] = [" | ".join(texts[:2])]
    name = re.sub(r"_l(p[dm]f)$", r"_lu\1", name) if drops_constants else name
    return f"{name}({', '.join(texts)})", True

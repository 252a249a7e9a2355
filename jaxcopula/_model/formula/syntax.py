"""A formula's text as a model. Whatever the parser would silently skip or misread is refused."""

from typing import TypeAlias

from formulae import expr
from formulae.parser import Parser
from formulae.resolver import Resolver
from formulae.scanner import Scanner
from formulae.terms.call import Call
from formulae.terms.call_resolver import CallResolver, LazyCall
from formulae.terms.terms import GroupSpecificTerm, Intercept, Model, NegatedIntercept, Term

from jaxcopula._model.formula.columns import BRACKETS

Piece: TypeAlias = Model | Term | GroupSpecificTerm | Intercept | NegatedIntercept

_HOW_TO_WRITE = (
    "Join terms with +, put a random term in brackets and a name with spaces or signs in "
    "backticks, and write ** for ^: `reaction time` ~ a * b + (1|group)."
)


class _Misread(Exception):
    """Its message has a remedy of its own."""


def parse(formula: str) -> Model:
    if not isinstance(formula, str):
        raise TypeError('The formula comes first, as text: jc.from_formula("y ~ x", table).')
    try:
        parser = Parser(Scanner(formula).scan())
        tree = parser.parse()
        if not parser.at_end():
            raise ValueError(f"{parser.peek().lexeme!r} cannot follow {parser.previous().lexeme!r}")
        model = _StrictTerms(tree).resolve()
    except _Misread as error:
        raise ValueError(f"In the formula {formula!r}, {error}") from None
    except Exception as error:  # the parser's errors have no common class
        raise ValueError(
            f"The formula {formula!r} cannot be read ({error}). {_HOW_TO_WRITE}"
        ) from error
    if getattr(model, "response", None) is None:
        raise ValueError(f'The formula {formula!r} has no response. Write "y ~ {formula}".')
    if Intercept() not in model.common_terms:
        raise ValueError("Every sub-model has an intercept. Take the 0 or -1 out of the formula.")
    return model


class _Terms(Resolver):
    def visitCallExpr(self, node: expr.Call) -> Term:
        return Term(Call(_Arithmetic(node).resolve()))


class _StrictTerms(_Terms):
    """It checks each operator's two sides before it joins them."""

    def visitBinaryExpr(self, node: expr.Binary) -> Piece:
        if (sign := node.operator.lexeme) == "~":
            _require_one_variable(node.left)
        elif sign != "+":
            left, right = (_terms(_Terms(side).resolve()) for side in (node.left, node.right))
            _require_sense(left, sign, right)
        return super().visitBinaryExpr(node)

    def resolve(self) -> Piece:
        model = super().resolve()
        for term in _terms(model):
            for part in getattr(getattr(term, "expr", term), "components", []):
                if getattr(part, "reference", None) is not None:
                    raise _Misread(
                        f"only a response can name a level. For {part.name}[{part.reference!r}], "
                        f"write I({part.name} == {part.reference!r})."
                    )
        return model


class _Arithmetic(CallResolver):
    """The inside of a call."""

    def visitGroupingExpr(self, node: expr.Grouping) -> LazyCall:
        """Brackets stay in a term's name, or else `I((a + b) * c)` would be `I(a + b * c)`."""
        return LazyCall(BRACKETS, [node.expression.accept(self)], {})

    def visitBinaryExpr(self, node: expr.Binary) -> object:
        is_power = node.operator.lexeme == "**"
        follows = getattr(node.left, "operator", None)  # a sign, or another power
        if is_power and follows is not None:
            raise _Misread("a power needs brackets to be clear: write -(x**2), or (-x)**2.")
        return super().visitBinaryExpr(node)


def _terms(piece: Piece) -> list[Piece]:
    return piece.terms if isinstance(piece, Model) else [piece]


def _require_one_variable(response: object) -> None:
    while isinstance(response, expr.Grouping):
        response = response.expression
    if isinstance(response, expr.Binary | expr.Unary):
        raise _Misread(
            "the response must be one variable. Put arithmetic inside I(), as in I(post - pre), "
            "and a name with signs in backticks."
        )


def _require_sense(left: list[Piece], sign: str, right: list[Piece]) -> None:
    if sign == "-":
        for term in (x for x in right if x not in left and isinstance(x, Term | GroupSpecificTerm)):
            raise _Misread(
                f"the - takes out {term.name!r}, but no term before it is spelt so. Put "
                "arithmetic inside I(), as in I(a - b), and a name with a hyphen in backticks."
            )
    elif any(isinstance(term, GroupSpecificTerm) for term in left + right):
        raise _Misread(f"a random term cannot be part of a {sign}. Add it on its own, with +.")
    elif sign == "**" and len(left) == 1:
        raise _Misread("** crosses the terms of a sum. For the power of a number, write I(x**2).")
    elif sign == "*" and len(left) > 1 and set(left) == set(right):
        raise _Misread("a sum is crossed with itself. For all of its pairs, write (a + b)**2.")

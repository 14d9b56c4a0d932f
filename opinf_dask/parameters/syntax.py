"""The grammar of coefficients: from text to a tree and back.

A tree is a number, a name, or a tuple of an operation and its operands. The operations are
``+ - * / **``, ``neg`` and the keys of `FUNCTIONS`.
"""

import math
import re
import unicodedata
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from opinf_dask.errors import InputError

Tree: TypeAlias = float | str | tuple[Any, ...]

#: The imaginary unit in a tree. It is no name that a parameter could have.
IMAGINARY = "1j"
MAX_LENGTH = 10_000  # characters: far more than any coefficient written by hand
MAX_DEPTH = 200  # well below Python's default recursion limit of 1000

FUNCTIONS: dict[str, np.ufunc] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
}
_SPELLINGS = (
    {name: name for name in FUNCTIONS}
    | {"ln": "log"}
    | {f"arc{name}{h}": f"a{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")}
)
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "**": 4}
_ATOM = 5  # the precedence of a name or a number, above all operators

_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma sigma tau upsilon phi chi psi omega"
)
_GREEK = {
    ord(first) + offset: spell(name)
    for first, spell in (("α", str.lower), ("Α", str.capitalize))
    for offset, name in enumerate(_LETTERS.split())
} | {ord("∆"): "Delta"}

# Both tables map one character to one, so positions in messages are those of the user's text.
_SYMBOLS = str.maketrans("−–‐‑﹣－＋×·⋅∙∗＊÷∕⁄／（）ˆ＾\u200b\ufeff", "------+******////()^^  ")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
# The dot of MATLAB's .* ./ and .^ changes nothing for scalars.
_ELEMENTWISE = re.compile(r"\.(?=[*/^])")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?(?:[ij]\b)?)"
    r"|(?P<superscript>[⁺⁻]?[⁰¹²³⁴-⁹]+)"
    r"|(?P<name>(?:[^\W\d⁰¹²³⁴-⁹]|∆)(?:[^\W⁰¹²³⁴-⁹]|[\u0300-\u036f])*)"
    r"|(?P<symbol>\*\*|\S)"
)


def plus(a: Tree, b: Tree) -> Tree:
    """a + b, without a term that is 0."""
    return b if a == 0 else a if b == 0 else ("+", a, b)


def times(a: Tree, b: Tree) -> Tree:
    """a · b, without a factor that is 1. It is 0 if either is."""
    return 0.0 if 0 in (a, b) else b if a == 1 else a if b == 1 else ("*", a, b)


def _spell(name: str) -> str:
    """The normalized spelling of an identifier, or an empty string for any other text."""
    # NFKC would turn mu² into the different name mu2.
    if any(unicodedata.decomposition(letter).startswith("<super>") for letter in name):
        return ""
    spelled = unicodedata.normalize("NFKC", name).strip().translate(_GREEK)
    return spelled if spelled.isidentifier() and "·" not in spelled else ""


def normalize_name(name: str) -> str:
    """Return the spelling by which a parameter is identified.

    The name is stripped and put in Unicode form NFKC, and Greek letters are spelled out, so
    ``μ₁``, ``μ1`` and ``mu1`` are one parameter. Letter case matters.
    """
    spelled = _spell(name) if isinstance(name, str) else ""
    if not spelled:
        raise InputError(
            f"{name!r} cannot name a parameter. Use letters, digits and underscores, "
            "starting with a letter, such as mu or k_1."
        )
    if spelled == "pi" or spelled in _SPELLINGS:
        kind = "constant" if spelled == "pi" else "function"
        raise InputError(
            f"{name!r} is a built-in {kind} and cannot name a parameter. "
            f"Choose another name, such as {spelled}_1."
        )
    return spelled


def symbol_of(label: object) -> str:
    """`normalize_name` for a label that may not be a parameter's, which is then only stripped."""
    try:
        return normalize_name(str(label))
    except InputError:
        return str(label).strip()


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parser:
    """Precedence climbing over the tokens of one expression."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.plain = _ELEMENTWISE.sub(" ", text.translate(_SYMBOLS))
        found = [_Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(self.plain)]
        self.pending = [_Token("end", "", len(text)), *reversed(found)]

    def fail(self, token: _Token, cause: str) -> NoReturn:
        shown = self.text
        if len(shown) > 80:
            shown = f"...{shown[max(token.start - 30, 0) : token.start + 30]}..."
        raise InputError(
            f"Cannot read the coefficient {shown!r} at character {token.start + 1}: {cause}."
        )

    def accept(self, text: str) -> bool:
        found = self.pending[-1].text == text
        if found:
            self.pending.pop()
        return found

    def expect(self, text: str) -> None:
        token = self.pending[-1]
        if self.accept(text):
            return
        if token.kind == "end":
            self.fail(token, "a parenthesis is left open. Add the missing )")
        if token.text == ")":
            self.fail(token, "this parenthesis was never opened. Remove it or add (")
        if token.text == ",":
            self.fail(token, "a comma is out of place. Write decimals with a point, as in 1.5")
        if token.kind in ("name", "number") or token.text == "(":
            self.fail(token, f"an operator is missing before {token.text!r}. Multiply as in 2*mu")
        self.fail(token, f"{token.text!r} is not an operator. Use + - * / ^ and parentheses")

    def expression(self, weakest: int, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            self.fail(self.pending[-1], f"it nests more than {MAX_DEPTH} levels deep. Simplify it")
        left = self.operand(depth)
        while True:
            symbol = self.pending[-1].text.replace("^", "**")
            if self.pending[-1].kind != "symbol" or _PRECEDENCE.get(symbol, 0) < weakest:
                return left
            self.pending.pop()
            # A power groups to the right, the other operators to the left.
            right = self.expression(_PRECEDENCE[symbol] + (symbol != "**"), depth + 1)
            left = (symbol, left, right)

    def operand(self, depth: int) -> Tree:
        token = self.pending.pop()
        tree: Tree
        if token.text in ("+", "-"):
            tree = self.expression(_PRECEDENCE["neg"], depth + 1)
            return ("neg", tree) if token.text == "-" else tree
        if token.kind == "number" and token.text[-1] in "ij":
            size = self.number(token, token.text[:-1])
            tree = IMAGINARY if size == 1 else ("*", size, IMAGINARY)
        elif token.kind == "number":
            tree = self.number(token, token.text)
        elif token.kind == "name":
            tree = self.name(token, depth)
        elif token.text == "(":
            tree = self.expression(1, depth + 1)
            self.expect(")")
        else:
            found = repr(token.text) if token.text else "nothing"
            self.fail(token, f"found {found}. Put a number, a name or a parenthesis there")
        if self.pending[-1].kind == "superscript":
            token = self.pending.pop()
            digits = token.text.translate(_SUPERSCRIPTS)
            exponent = self.number(token, digits.lstrip("+-"))
            tree = ("**", tree, ("neg", exponent) if digits[0] == "-" else exponent)
        return tree

    def number(self, token: _Token, digits: str) -> float:
        digits = digits.lower().replace("d", "e")
        value = float(digits)
        if math.isinf(value) or (value == 0 and digits.partition("e")[0].strip("0.")):
            self.fail(token, "the number is outside the range of float64. Rescale the problem")
        return value

    def name(self, token: _Token, depth: int) -> Tree:
        name = _spell(token.text)
        if not name:
            self.fail(token, f"{token.text!r} is not a name. Use letters, digits and underscores")
        if name not in _SPELLINGS:
            if self.pending[-1].text == "(":
                self.fail(
                    token,
                    f"{name} is not a function. Write {name}*(...) to multiply, "
                    f"or use one of {', '.join(FUNCTIONS)}",
                )
            return name
        if not self.accept("("):
            self.fail(token, f"{name} is a function. Call it as {name}(...)")
        function = _SPELLINGS[name]
        arguments = [self.expression(1, depth + 1)]
        while FUNCTIONS[function].nin == 2 and self.accept(","):
            arguments.append(self.expression(1, depth + 1))
        call = self.plain[token.start : self.pending[-1].start]
        self.expect(")")
        if len(arguments) < FUNCTIONS[function].nin:
            self.fail(token, f"{name} compares two values or more. Write {name}(a, b)")
        if len(arguments) > 2 and re.search(r"[0-9],[0-9]", call):
            self.fail(token, "a comma between digits is ambiguous. Write 1.5, or 1, 5 with a space")
        tree = (function, *arguments[:2])
        for argument in arguments[2:]:
            tree = (function, tree, argument)
        return tree


def read_tree(text: str) -> Tree:
    """Parse text into a tree of at most `MAX_DEPTH` levels."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The coefficient {text[:30]!r}... is longer than the limit of {MAX_LENGTH} "
            "characters. Simplify it, or pass a Python function."
        )
    parser = _Parser(text)
    tree = parser.expression(1, 0)
    parser.expect("")
    level = [tree]
    for _ in range(MAX_DEPTH + 1):
        level = [child for node in level if isinstance(node, tuple) for child in node[1:]]
        if not level:
            return tree
    raise InputError(
        f"The coefficient {text[:30]!r}... chains more than {MAX_DEPTH} operations. "
        "Group its terms in parentheses, or pass a Python function."
    )


def write_tree(tree: Tree, weakest: int = 0) -> str:
    """Write a tree with only the parentheses that its structure needs."""
    if isinstance(tree, str):
        return tree
    if not isinstance(tree, tuple):
        return repr(tree).removesuffix(".0")
    operation, *operands = tree
    precedence = _PRECEDENCE.get(operation, _ATOM)
    if operation in FUNCTIONS:
        text = f"{operation}({', '.join(map(write_tree, operands))})"
    elif operation == "neg":
        text = "-" + write_tree(operands[0], precedence)
    elif operation == "**":
        text = f"{write_tree(operands[0], _ATOM)}**{write_tree(operands[1], _PRECEDENCE['neg'])}"
    else:
        symbol = f" {operation} " if operation in "+-" else operation
        left, right = write_tree(operands[0], precedence), write_tree(operands[1], precedence + 1)
        text = left + symbol + right
    return f"({text})" if precedence < weakest else text

"""TOML as people type it: what has one meaning is rewritten, and the rest gets a hint.

Valid TOML keeps its meaning, and every key stays on its line or on the first of its inline table.
"""

import contextlib
import json
import re
import tomllib

_NUMBER = r"(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+−]?\d++)?"
_FORMULA = re.compile(
    rf"(?P<sign>[-+−]?)(?:(?P<first>{_NUMBER}) *(?P<operator>[*×/]) *)?(?P<base>{_NUMBER})"
    rf"(?: *(?:\^|\*\*) *(?P<open>\()?(?P<power>[-+−]?{_NUMBER})(?(open)\)))?"
    r"(?=[^\S\n]*+(?:[,;\]}#\n]|\Z))"
)
_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|'[^'\n]*'|(?P<string>"(?:\\[^\n]|[^"\\\n])*")'''
    r"|(?P<comment>(?:[#%]|```)[^\n]*)|(?P<end>;(?=[^\S\n]*(?:[#%\n]|\Z)))|(?P<word>[\w-]+)|.",
    re.DOTALL,
)
_HINTS = {
    r"[“”„‘’]": 'Replace the curly quotes by ".',
    r'\\"\s*($|[,\]}#])': "Remove the backslash before the closing quote.",
    r"\d\s*%": "Begin a comment with #, and write a percentage as a fraction.",
    r"(^|\s)//|^(;|!|--)": "Begin a comment with #.",
    r"\.\.\.\s*$": "Remove the dots: a list may run over several lines.",
    r"""(^|[{,])[^="'{,]*[*/^+(][^="'{,]*=""": 'Put a coefficient in quotes: "1/mu" = ….',
    r"=\s*-?\d+,\d+\s*(#|$)": "Write numbers with a decimal point.",
    r"=.*;.*=": "Give each key a line of its own.",
    r"\[[^\]\"'#]*\d(\s+|\s*;\s*)[-.]*\d": "Write lists and rows with commas: [[1, 0], [0, 2]].",
    r"=[^\"']*\b(sp)?eye\(": "Write the identity as { identity = 4, scale = 2 }.",
    r"=[^\"']*\b(diag|zeros|ones)\(": "Write out the rows, as in [[1, 0], [0, 2]].",
    r"=\s*\[?[-\d.]+:[-\d.]|(lin|log)space": "Write an axis as { range = [0, 1], count = 11 }.",
    r"""[\[,]\s*[-(\d.*/ ]*(?![eE][-+]?\d)[^\W\d][^="']*[,\]]""": (
        'Put text and expressions in quotes, as in [0, "-k/m"].'
    ),
    r"=\s*(?!true|false)[A-Za-z./~]": "Put text in quotes.",
    r"=\s*[-(\d.]+.*[*/^+]": 'Work out the number, or in a matrix put it in quotes: "2*pi".',
    r"=\s*-?[\d.]+([eE][-+]?\d+)?\s*[^\W\deE]": "Write the number without its unit.",
    r"\{[^}]*$": "Put a comma between the keys of a { table }, and close it.",
}


def is_value(text: str) -> bool:
    """Whether the text is one TOML value."""
    try:
        return len(tomllib.loads(f"value = {text}")) == 1
    except (ValueError, RecursionError):
        return False


def hint(line: str) -> str:
    """The likely fix for a line that is not TOML, after a space."""
    return next((f" {fix}" for form, fix in _HINTS.items() if re.search(form, line[:500])), "")


def _number(found: re.Match[str]) -> str:
    """As in 1.e-6, .5, 1d3, 2*10^-6 or 1/3."""
    if re.fullmatch(r"[-+]?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?", found[0]):
        return found[0]
    first, base, power = (
        (found[part] or "1").translate(str.maketrans("dD−", "ee-"))
        for part in ("first", "base", "power")
    )
    sign = "-" if found["sign"] in ("-", "−") else ""
    if base.isdigit() and not (found["first"] or found["power"]):
        return sign + (base.lstrip("0") or "0")
    with contextlib.suppress(ArithmeticError, ValueError):
        if found["operator"] == "/":
            return f"{sign}{float(first) / float(base) ** float(power)!r}"
        if base == "10" and re.fullmatch(r"[\d.]+e[-+]?\d+", exact := f"{first}e{power}"):
            return f"{sign}{float(exact)!r}"
        return f"{sign}{float(first) * float(base) ** float(power)!r}"
    return found[0]


def mended(text: str) -> str:
    """The text as TOML, as far as it can mean only one thing."""
    out: list[str] = []
    nesting: list[str] = []  # the brackets that are open, in a value
    last, last_at, owed, at = "\n", 0, 0, 0  # the last token but spaces, and line breaks to make up
    while at < len(text):
        in_value = last == "=" or (nesting[-1:] == ["["] and last in ("[", ","))
        if in_value and (found := _FORMULA.match(text, at)):
            last, at = _number(found), found.end()
            out.append(last)
            continue
        found = _TOKEN.match(text, at)
        assert found is not None
        token, at = found[0], found.end()
        if found["comment"] and not (token[0] == "%" and last[-1] in "0123456789."):
            continue  # after a number, % may be a percentage
        if token == "\n" and nesting[-1:] == ["{"]:
            token, owed = " ", owed + 1
        elif token == "\n" and not nesting:
            out.append("\n" * owed)
            last, owed = token, 0
        elif found["end"] and not nesting:
            last = token
            continue
        if token.isspace():
            out.append(token if token == "\n" else " ")
            continue
        if found["string"] and "\\" in token and not is_value(token):  # as in "C:\data" or "$\mu$"
            token = json.dumps(token[1:-1].replace('\\"', '"'), ensure_ascii=False)
        elif found["word"] and in_value and token.lower() in ("true", "false"):
            token = token.lower()
        elif found["word"] and not in_value and not token.isascii():
            token = f'"{token}"'
        elif token in ("[", "{") and in_value:
            nesting.append(token)
        elif token in ("]", "}") and nesting and nesting.pop() == "{" and last == ",":
            out[last_at] = ""
        last, last_at = token, len(out)
        out.append("-" if token == "−" else token)
    return "".join(out)

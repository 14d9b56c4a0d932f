"""Comparing units as people write them. Nothing is ever converted."""

import re
import unicodedata
from collections import Counter

from opinf_dask.errors import InputError

_TOKEN = re.compile(r"(?P<name>[^\s\d()*/^.·×+-]+|\))(?:\s*(?:\^|\*\*)\s*)?(?P<power>[-+]?\d+)?|\S")
#: Products that are written without a gap, such as Ns and kgm.
_JOINED = re.compile(r"(?<![^\W\d])([kM]?N|Pa|kg|V|A)(ms|[msK])(?![^\W\d])")
_PURE_NUMBER = ("1", "-", "dimensionless")


def _powers(units: str) -> dict[str, int]:
    """Each symbol's power, so that ``N/m``, ``N m-1`` and ``N·m⁻¹`` agree."""
    text = unicodedata.normalize("NFKC", units).replace("−", "-").replace("μ", "u").strip()
    text = re.sub(r"(\^|\*\*)[({]([-+]?\d+)[)}]", r"^\2", text)
    text = _JOINED.sub(lambda found: " ".join([found[1], *found[2]]), text)
    groups, signs = [Counter[str]()], [1]
    for token in _TOKEN.finditer("" if text in _PURE_NUMBER else text):
        name, power = token["name"], int(token["power"] or 1)
        if token[0] == "(":
            groups.append(Counter())
            signs.append(1)
        elif token[0] == "/":
            signs[-1] = -1
        elif name is not None:
            inner = Counter({name: 1})
            if name == ")" and len(groups) > 1:
                inner, _ = groups.pop(), signs.pop()
            groups[-1].update({symbol: p * power * signs[-1] for symbol, p in inner.items()})
        elif token[0] == "*":  # whereas W/m K and W/m·K have K below the line
            signs[-1] = 1
        elif token[0] not in "·×." and text[token.start() : token.start() + 2] != "1/":
            return {text: 1}  # a factor or a fractional power, which only its own spelling equals
    return {symbol: p for symbol, p in groups[0].items() if p} if len(groups) == 1 else {text: 1}


def require_units(name: str, given: object, declared: str | None) -> None:
    """Refuse values whose units are stated, and are not those declared for their parameter."""
    if declared and given and _powers(str(given)) != _powers(declared):
        raise InputError(
            f"The points give {name!r} in {given}, but the parameter is in {declared}. Units are "
            f"never converted: convert the values, or write their units as {declared}."
        )

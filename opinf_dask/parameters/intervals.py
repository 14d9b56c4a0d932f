"""Where in a box of parameters a coefficient is infinite or undefined.

Interval arithmetic (Moore, Interval Analysis, 1966) clears parts of the box, and the rest is split.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np

from opinf_dask.parameters.expressions import Evaluator, Expression, compile_tree, names_in
from opinf_dask.parameters.syntax import FUNCTIONS, Tree

Interval: TypeAlias = tuple[float, float]
Box: TypeAlias = Mapping[str, Interval]
Point: TypeAlias = dict[str, float]

_UNBOUNDED = (-math.inf, math.inf)
_UNDEFINED = (math.nan, math.nan)
# Limits on the effort: the bisections for each divisor or the like, and the corners that are tried.
_MAX_SPLITS, _MAX_CORNERS = 150, 64


def _hull(*values: float) -> Interval:
    return _UNDEFINED if any(map(math.isnan, values)) else (float(min(values)), float(max(values)))


def _contains(low: float, high: float, phase: float, period: float) -> bool:
    return bool(phase + period * np.ceil((low - phase) / period) <= high)


def enclose(tree: Tree, box: Box) -> Interval:
    """Bound an expression over a box, up to rounding. Where that fails, a bound is not finite."""
    if isinstance(tree, str):
        return _hull(*box[tree])
    if not isinstance(tree, tuple):
        return tree, tree
    operation, (a, b) = tree[0], enclose(tree[1], box)
    if len(tree) == 2:
        return _unary(operation, a, b)
    c, d = enclose(tree[2], box)
    if math.isnan(a) or math.isnan(c):
        return _UNDEFINED
    match operation:
        case "+":
            return _hull(a + c, b + d)
        case "-":
            return _hull(a - d, b - c)
        case "*":
            return _hull(a * c, a * d, b * c, b * d)
        case "/":
            return _UNBOUNDED if c <= 0 <= d else _hull(a / c, a / d, b / c, b / d)
        case "min":
            return min(a, c), min(b, d)
        case "max":
            return max(a, c), max(b, d)
    if a < 0 and not (c == d and c.is_integer()):
        return _UNDEFINED
    if a <= 0 <= b and c < 0:
        return _UNBOUNDED
    bases = (a, 0.0, b) if a < 0 < b else (a, b)
    return _hull(*(np.float64(base) ** exponent for base in bases for exponent in (c, d)))


def _unary(operation: str, a: float, b: float) -> Interval:
    if operation == "neg":
        return -b, -a
    if operation == "tan" and _contains(a, b, math.pi / 2, math.pi):
        return _UNBOUNDED
    function = FUNCTIONS[operation]
    values = [function(a), function(b)]
    if operation in ("abs", "cosh") and a < 0 < b:
        values.append(function(0.0))
    if operation in ("sin", "cos"):
        crest = math.pi / 2 if operation == "sin" else 0.0
        extremes = ((crest, 1.0), (crest + math.pi, -1.0))
        values += [value for phase, value in extremes if _contains(a, b, phase, math.tau)]
    return _hull(*values)


@np.errstate(all="ignore")
def find_singularity(expression: Expression, box: Box) -> Point | None:
    """Find a point of the closed box at or next to which an expression is not finite.

    Each operand that must avoid zero, such as a divisor, is searched by branch and bound. A
    point is reported only if the expression is infinite or NaN there, or grows without bound
    towards it. The search is bounded, so ``None`` is no proof that the expression is finite.

    Returns
    -------
    dict or None
        A value for each of the expression's names.
    """
    box = {name: _hull(*box[name]) for name in sorted(expression.names)}
    if all(map(math.isfinite, enclose(expression.tree, box))):
        return None
    for point in _probes(box):
        if not math.isfinite(expression(point)):
            return point
    for guard in dict.fromkeys(_guards(expression.tree)):
        for point in _critical_points(guard, box):
            if _diverges(expression, point, box):
                return point
    return None


def _guards(tree: Tree) -> Iterator[Tree]:
    """The quantities at whose zeros an operation leaves its domain, innermost first."""
    if not isinstance(tree, tuple):
        return
    for operand in tree[1:]:
        yield from _guards(operand)
    match tree:
        case ("**", _, float(exponent)) if exponent >= 0 and exponent.is_integer():
            pass
        case ("/", _, x) | ("**", x, _) | ("sqrt" | "log" | "log2" | "log10", x):
            yield from _factors(x)
        case ("tan", x):
            yield ("cos", x)
        case ("log1p", x):
            yield ("+", 1.0, x)
        case ("asin" | "acos" | "atanh" | "acosh", x):
            yield from (("-", 1.0, x), ("+", 1.0, x))


def _factors(tree: Tree) -> Iterator[Tree]:
    """Split a product, since a factor changes sign where its square only touches zero."""
    match tree:
        case ("*", x, y):
            yield from _factors(x)
            yield from _factors(y)
        case ("neg" | "abs" | "sqrt", x) | ("**" | "/", x, _):
            yield from _factors(x)
        case _:
            yield tree


def _center(box: Box) -> Point:
    return {name: low / 2 + high / 2 for name, (low, high) in box.items()}


def _probes(box: Box) -> list[Point]:
    corners = itertools.islice(itertools.product(*box.values()), _MAX_CORNERS)
    origin = {name: min(max(0.0, low), high) for name, (low, high) in box.items()}
    return [*(dict(zip(box, corner, strict=True)) for corner in corners), _center(box), origin]


def _critical_points(guard: Tree, box: Box) -> Iterator[Point]:
    """Points where a guard vanishes or takes either sign, and last where it is smallest."""
    evaluate, names = compile_tree(guard), sorted(names_in(guard))
    order = itertools.count()
    seen: dict[float, Point] = {}
    nearest = (math.inf, _center(box))
    queue = [(0.0, next(order), 0, dict(box))]
    for _ in range(_MAX_SPLITS if names else 0):
        if not queue:
            break
        *_, depth, part = heapq.heappop(queue)
        for point in _probes(part) if depth == 0 else [_center(part)]:
            value = evaluate(point)
            nearest = min(nearest, (abs(value), point), key=lambda pair: pair[0])
            if not math.isnan(value) and np.sign(value) not in seen:
                seen[np.sign(value)] = point
                yield point
        if 1 in seen and -1 in seen:
            yield from _crossing(evaluate, seen[-1], seen[1])
            return
        name = names[depth % len(names)]
        low, high = part[name]
        middle = low / 2 + high / 2
        for side in {(low, middle), (middle, high)} - {(low, high)}:
            half = part | {name: side}
            lower, upper = enclose(guard, half)
            if not (lower > 0 or upper < 0):
                size = float(abs(evaluate(_center(half))))
                heapq.heappush(queue, (size, next(order), depth + 1, half))
        if low == high and depth < len(names) * _MAX_SPLITS:
            heapq.heappush(queue, (0.0, next(order), depth + 1, part))
    yield nearest[1]


def _crossing(evaluate: Evaluator, negative: Point, positive: Point) -> tuple[Point, Point]:
    """Bisect the segment between two points of opposite sign."""
    for _ in range(200):
        ends = {name: sorted((negative[name], positive[name])) for name in negative}
        # Zero is tried first, since bisection needs over a thousand steps to reach it in floats.
        middle = {name: 0.0 if a < 0 < b else a / 2 + b / 2 for name, (a, b) in ends.items()}
        value = evaluate(middle)
        if value == 0:
            return middle, negative
        if middle in (negative, positive):
            break
        negative, positive = (middle, positive) if value < 0 else (negative, middle)
    return negative, positive


def _diverges(function: Callable[[Point], float], point: Point, box: Box) -> bool:
    """Whether a function is not finite at a point, or still grows in the last digits before it."""
    peak = abs(function(point))
    if not math.isfinite(peak):
        return True
    for name, (low, high) in box.items():
        step = math.copysign(abs(point[name]), low / 2 + high / 2 - point[name])
        near, far = (
            abs(function(point | {name: min(max(point[name] + share * step, low), high)}))
            for share in (1e-11, 1e-7)
        )
        # A logarithm, the slowest to diverge, gains about 40% over each of these steps.
        if peak > 1.2 * near > 1.2**2 * far:
            return True
    return False

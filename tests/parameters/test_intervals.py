import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opinf_dask.parameters.expressions import parse
from opinf_dask.parameters.intervals import enclose, find_singularity


@pytest.mark.parametrize(
    ("text", "interval", "place"),
    [
        ("1/(mu-0.7321)", (0, 1), 0.7321),
        ("1/mu", (-1, 2), 0),
        ("1/(mu^2+mu^4)", (-1, 2), 0),
        ("log(mu)", (0, 1), 0),
        ("tan(mu)", (0, 2), math.pi / 2),
        ("1/sin(mu)", (1, 7), math.pi),
        ("(mu^2-2)^-2", (0, 3), math.sqrt(2)),
        ("1/(mu^2-0.6*mu+0.09)", (0, 1), 0.3),
        ("1/(1+cos(mu))", (0, 5), math.pi),
        ("log(abs(mu^2-2))", (0, 3), math.sqrt(2)),
        ("1/(mu^2-2e-18)", (1e-12, 1e6), math.sqrt(2e-18)),
        ("exp(mu)", (0, 1000), 1000),
    ],
)
def test_poles_are_located(text, interval, place):
    found = find_singularity(parse(text), {"mu": interval})
    assert found == {"mu": pytest.approx(place, rel=1e-6, abs=0)}


@pytest.mark.parametrize(
    "text",
    ["sqrt(a-1)", "1/(a-b)", "sqrt((a-0.3)^2-1e-8)", "asin(a*b)", "1/((a-0.3)^2+(b-0.7)^2)"],
)
def test_the_point_found_is_a_witness(text):
    box = {"a": (0.0, 2.0), "b": (0.45, 1.1)}
    point = find_singularity(parse(text), box)
    assert all(box[name][0] <= value <= box[name][1] for name, value in point.items())
    with np.errstate(all="ignore"):
        assert not abs(parse(text)(point)) < 1e12


@pytest.mark.parametrize(
    "text",
    [
        "2",
        "1/(mu^2-mu+1)",
        "sqrt(1-mu^2)",
        "sqrt(mu-mu^2)",
        "exp(-1/mu)",
        "1/(mu^2-mu+0.250001)",
        "1/(mu+1e-15) + sqrt(mu-mu^2)",
        "atan(1/(mu^2-0.5))",
        "1/(mu-mu+k)",
    ],
)
def test_harmless_expressions_raise_no_alarm(text):
    assert find_singularity(parse(text), {"mu": (0, 1), "k": (1e-3, 1e-3)}) is None


def test_enclosure_is_tight_without_repeated_names():
    assert enclose(parse("a^2 - 1/b").tree, {"a": (-1, 2), "b": (1, 2)}) == (-1, 3.5)


def _compound(parts):
    unary = ["-{}", "{}^2", "{}^-3", "{}^0.5", "sin({})", "cos({})", "tan({})", "abs({})"]
    unary += ["cosh({})", "log({})", "acos({})"]
    binary = ["({}+{})", "({}-{})", "({}*{})", "({}/{})", "({}^{})", "min({}, {})", "max({}, {})"]
    return st.builds(str.format, st.sampled_from(unary + binary), parts, parts)


@settings(max_examples=300)
@given(st.recursive(st.sampled_from("ab"), _compound, max_leaves=6), st.integers(0, 1000))
def test_finite_enclosures_contain_every_value(text, seed):
    rng = np.random.default_rng(seed)
    box = {name: tuple(np.sort(rng.uniform(-2, 4, 2))) for name in "ab"}
    with np.errstate(all="ignore"):
        low, high = enclose(parse(text).tree, box)
    if math.isfinite(low) and math.isfinite(high):
        with np.errstate(all="ignore"):
            values = parse(text)({name: rng.uniform(*box[name], 200) for name in box})
        slack = 1e-12 * max(abs(low), abs(high))
        assert np.all((low - slack <= values) & (values <= high + slack))

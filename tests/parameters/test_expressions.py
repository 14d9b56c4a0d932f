import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opinf_dask.errors import InputError
from opinf_dask.parameters.expressions import parse
from opinf_dask.parameters.syntax import FUNCTIONS, MAX_DEPTH, MAX_LENGTH, normalize_name

VALUES = {"mu": 0.7, "k": 3.0, "lambda": 2.0, "mu1": 5.0, "mu2": 11.0, "e": 4.0, "E": 6.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-mu^2", -0.49),
        ("2^3^2", 512),
        ("2^-k*4", 0.5),
        ("12/k/2 - 1 - 1", 0),
        ("2e-3*k", 0.006),
        ("1.5D+03", 1500),
        ("−λ × µ · μ₁", -7),
        ("1e−1\u00a0+\u202f.5", 0.6),
        ("mu²", 0.49),
        ("2*k⁻¹", 2 / 3),
        ("(k+1)¹⁰", 4**10),
        ("lambda*e - E", 2),
        ("cos(2*π)", 1),
        ("ln(k) + arctan(1)", math.log(3) + math.pi / 4),
        ("max(0,1-mu)", 0.3),
        ("min(k, 2, mu)", 0.7),
        ("k^-4 + k^3", 1 / 81 + 27),
    ],
)
def test_value(text, value):
    assert parse(text)(VALUES) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"min", "max", "abs"}))
def test_functions_agree_with_the_standard_library(name):
    x = 1.3 if name == "acosh" else 0.3
    assert parse(f"{name}(x)")({"x": x}) == pytest.approx(getattr(math, name)(x), rel=1e-14)


def test_spellings_share_one_stable_canonical_form():
    forms = {parse(text) for text in ("mu^2/1e3+ln(k)", "(μ ** 2.0)/1000 + log(k)", "µ²÷1D3+ln(k)")}
    assert [form.text for form in forms] == ["mu**2/1000 + log(k)"]
    copy = pickle.loads(pickle.dumps(*forms))
    assert copy in forms
    assert copy.names == {"mu", "k"}
    assert copy({"mu": 10, "k": 1}) == 0.1


def test_arrays_broadcast_in_float64_with_ieee_results():
    result = parse("-a*b")({"a": np.array([[200], [100]], np.uint8), "b": np.array([2, 3])})
    np.testing.assert_array_equal(result, [[-400.0, -600.0], [-200.0, -300.0]], strict=True)
    with np.errstate(all="ignore"):
        assert parse("1/mu")({"mu": 0}) == parse("10^mu")({"mu": 400}) == math.inf
        assert math.isnan(parse("mu^0.5")({"mu": -1.0}))
    with pytest.raises(InputError, match="needs a value for b"):
        parse("a*b")({"a": 1})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found nothing"),
        ("2mu", r"character 2.*2\*mu"),
        ("1,5", "with a point"),
        ("exp(1,5)", "with a point"),
        ("max(mu, 1,5)", "ambiguous"),
        ("max(mu)", "two values"),
        ("(mu", "left open"),
        ("mu)", "never opened"),
        ("mu(1+k)", "not a function"),
        ("sin mu", r"sin\(\.\.\.\)"),
        ("muⁿ", "not a name"),
        ("mu % 2", "not an operator"),
        ("mu.real", "not an operator"),
        ("__import__('os')", "not a function"),
        ("9**9**9", "not a finite"),
        ("mu + 1/0", "not a finite"),
        ("1e999", "range of float64"),
        ("1e-999", "range of float64"),
        ("1" * (MAX_LENGTH + 1), "longer than"),
        ("(" * 2000 + "1" + ")" * 2000, "levels deep"),
        ("sin(" * 1000, "levels deep"),
        ("-" * 5000 + "1", "levels deep"),
        ("mu" + "+1" * 4000, "chains more"),
        (2.0, "must be text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_the_deepest_expressions_work():
    assert parse("abs(" * MAX_DEPTH + "k" + ")" * MAX_DEPTH)(VALUES) == 3
    assert parse("k" + "+k" * MAX_DEPTH)(VALUES) == 3 * (MAX_DEPTH + 1)


def test_elementwise_operators_of_matlab():
    assert parse("2.*k1./mu.^2.5.*(k1).^2") == parse("2*k1/mu^2.5*k1^2")


def test_names():
    given_names = ["μ", "µ", " λ ", "μ₁", "μ_1", "ΔT", "ω", "Ω", "ϕ", "σ", "gamma", "E"]
    expected = "mu mu lambda mu1 mu_1 DeltaT omega Omega phi sigma gamma E"
    assert " ".join(map(normalize_name, given_names)) == expected


@pytest.mark.parametrize("name", ["", "2a", "a b", "mu²", "a·b", "pi", "π", "exp", "ln", None])
def test_bad_names(name):
    with pytest.raises(InputError, match="cannot name a parameter"):
        normalize_name(name)


def _compound(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from(["+", "-", "*", "/", "**"]), parts).map("".join),
        st.tuples(st.sampled_from(["({})", "-{}", "sin({})", "abs({})"]), parts).map(
            lambda pair: pair[0].format(pair[1])
        ),
    )


@settings(max_examples=300)
@given(st.recursive(st.sampled_from(["a", "b", "c"]), _compound, max_leaves=8))
def test_grammar_agrees_with_python(text):
    values = {"a": np.float64(0.7), "b": np.float64(1.3), "c": np.float64(2.0)}
    expression = parse(text)
    with np.errstate(all="ignore"):
        np.testing.assert_equal(expression(values), eval(text, {"sin": np.sin}, values))
    assert parse(expression.text).tree == expression.tree


@settings(max_examples=400)
@given(st.text("0129.eD+-*/^(), μk²⁻₁π−", max_size=8) | st.text(max_size=8))
def test_any_text_round_trips_or_is_refused(text):
    try:
        expression = parse(text)
    except InputError:
        return
    assert parse(expression.text) == expression
    assert all(normalize_name(name) == name for name in expression.names)

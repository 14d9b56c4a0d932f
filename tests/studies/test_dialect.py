"""TOML as users of MATLAB and Python type it."""

import json
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import opinf_dask as od
from opinf_dask.studies.spec.dialect import mended
from opinf_dask.studies.spec.document import read_document
from tests.studies.commands import write

TAKEN = {
    "x = 1.e-6": 1e-6,
    "x = 10^-6": 1e-6,
    "x = 2.3 * 10**(-7)": 2.3e-7,
    "x = -10^2": -100,
    "x = 2^10": 1024,
    "x = [.5, -.25, 2., 1.5D+03, 1/4, −3, 007]": [0.5, -0.25, 2, 1500, 0.25, -3, 7],
    "x = 0.1;": 0.1,
    "x = 0.1; % the input's weight": 0.1,
    '%% the "weights"\nx = [1, % first\n 2]  % rows': [1, 2],
    "x = True": True,
    "x = {\n  a = 1.,  # one\n  b = [\n 2,\n ],\n}": {"a": 1, "b": [2]},
    "x = { 1.e = '5%;' }": {"1": {"e": "5%;"}},
}


@pytest.mark.parametrize(("text", "value"), TAKEN.items())
def test_what_has_one_meaning_is_taken_and_later_lines_keep_their_numbers(tmp_path, text, value):
    document = read_document(write(tmp_path, f"{text}\nlast = 0"))
    assert document.tables == {"x": value, "last": 0}
    assert f"line {text.count(chr(10)) + 2} " in str(document.error(("last",), ""))


HINTED = {
    "x = 5%": "fraction",
    "x = 5 % of the mean": "comment with #",
    "x = [1 -2]": "with commas",
    "x = [1, 2; 3, 4]": "with commas",
    "x = 1; y = 2": "line of its own",
    "x = [[0, 1], [-k/m, 2]]": "expressions in quotes",
    "x = 2*pi": "Work out the number",
    "x = 0.1*eye(2)": "identity = ",
    "x = diag([1, 2])": "out the rows",
    "x = 1/0": "Work out the number",
    "x = 10 kg": "without its unit",
    "x = 0:0.1:1": "count = 11",
    "x = 1 // one": "comment with #",
    "x = {\n a = 1\n b = 2\n}": "comma between",
}


@pytest.mark.parametrize(("text", "fix"), HINTED.items())
def test_the_rest_is_refused_with_its_fix(tmp_path, text, fix):
    with pytest.raises(od.InputError, match=f"line 2 .*{fix}"):
        read_document(write(tmp_path, f"a = 0\n{text}\n"))


def test_an_override_takes_the_same_numbers(tmp_path):
    overrides = "a=1.e-6", "b=10^-6", "c=50%", "d=%s", "e=it's; 1"
    found = read_document(write(tmp_path, ""), overrides).tables
    assert found == {"a": 1e-6, "b": 1e-6, "c": "50%", "d": "%s", "e": "it's; 1"}


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[ # %;{\n" + "".join(f"{_toml(item)},\n" for item in value) + "]"
    return json.dumps(value)


_PLAIN = st.integers() | st.floats(-1e300, 1e300) | st.booleans() | st.text("%;#{]\\\"'\n1.e")
_KEYS = st.sampled_from(["a", "1", "1e3.e-6", "-k", "true"])


@given(st.recursive(_PLAIN, lambda s: st.lists(s) | st.dictionaries(_KEYS, s), max_leaves=8))
def test_valid_values_keep_their_meaning(value):
    text = f"[[t.1]]\nx = {_toml(value)}\n1.5 = 1_000\nd = 2020-01-02\nh = 0x1d"
    assert tomllib.loads(mended(text)) == tomllib.loads(text)


def test_the_projects_own_toml_keeps_its_meaning():
    root = Path(__file__).parents[2]
    for file in [root / "pyproject.toml", *root.glob("workflows/*.toml")]:
        text = file.read_text(encoding="utf-8")
        assert tomllib.loads(mended(text)) == tomllib.loads(text)

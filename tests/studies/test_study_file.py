"""Study files, from their text to library objects. Nothing here starts a cluster."""

import contextlib
import json
import re
import sys
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import opinf_dask as od
from opinf_dask.reports.headlines import headlines
from opinf_dask.studies.plan import StudyFile
from opinf_dask.studies.running import prepare
from tests.studies.commands import A0, A1, PROBLEM, STUDY, M, exact, write

A = f"{{ 1 = {A0.tolist()}, mu = {A1.tolist()} }}"
AT_ONE, B = A0 + A1, np.array([[1.0, 0.0], [2.0, 1.0], [0.0, 3.0]])


@pytest.fixture(autouse=True)
def _own_search_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def read(folder, text, *overrides):
    return prepare(StudyFile.read(write(folder, text), overrides))


def solved(folder, problem):
    training, _ = read(folder, f"[parameters]\nmu = [0.5, 2]\n[problem]\n{problem}")
    return np.asarray(training.problem.solve(mu=1))


def test_each_equation_has_the_solution_that_scipy_gives(tmp_path):
    continuous, discrete = (
        scipy.linalg.solve_continuous_lyapunov,
        scipy.linalg.solve_discrete_lyapunov,
    )
    E, R = np.eye(3) + 0.1 * A1, np.diag([2.0, 3.0])
    F, G = np.linalg.solve(E, AT_ONE), np.linalg.solve(E, B)
    cases = {
        f'equation = "Lyapunov"\nQ = {(B @ B.T).tolist()}': continuous(AT_ONE.T, -B @ B.T),
        f'equation = "lyapunov"\ngramian = "observability"\nC = {M[0].tolist()}': exact(1),
        f'equation = "lyapunov"\ngramian = "controllability"\nB = {B.tolist()}\n'
        f"E = {E.tolist()}": continuous(F, -G @ G.T),
        f'equation = "discrete_lyapunov"\nsolver = "dense"\nM = {M.tolist()}': discrete(
            AT_ONE.T, M.T @ M
        ),
        f'equation = "riccati"\nB = {B.tolist()}\nR = {R.tolist()}\nE = {E.tolist()}\n'
        "Q = { identity = 3 }": scipy.linalg.solve_continuous_are(AT_ONE, B, np.eye(3), R, e=E),
    }
    for table, expected in cases.items():
        np.testing.assert_allclose(solved(tmp_path, f"A = {A}\n{table}"), expected, atol=1e-11)


def test_coupled_equations_take_lists(tmp_path):
    X = solved(
        tmp_path,
        f'equation = "coupled-lyapunov"\nA = [{A}, {A0.tolist()}]\n'
        f"M = [{M.tolist()}, {{ identity = 3 }}]\ncoupling = [[-1, 1], [2, -2]]",
    )
    first = AT_ONE.T @ X[0] + X[0] @ AT_ONE - X[0] + X[1] + M.T @ M
    second = A0.T @ X[1] + X[1] @ A0 + 2 * X[0] - 2 * X[1] + np.eye(3)
    np.testing.assert_allclose([first, second], 0, atol=1e-9)


@pytest.mark.parametrize(
    "source",
    [
        '"m.mat:A"',
        '":A"',
        '"a.mtx"',
        '"a.npy"',
        '{ file = "m.npz:T", transpose = true, scale = 2 }',
        '{ file = "a.txt", decimal = ",", delimiter = "\\t", skip_rows = 1 }',
        '{ stack = [":top", ":bottom"] }',
        '{ stack = [{ file = ":top", transpose = true }, { values = [0, 1, -1], transpose = true }]'
        ', along = "columns", transpose = true }',
        "{ entries = [[1, 1, -1], [1, 3, 0.5], [2, 2, -2], [3, 2, 1], [3, 3, -1]], "
        "shape = [3, 3] }",
    ],
)
def test_every_source_gives_the_same_matrix(tmp_path, source):
    parts = {"A": A1, "top": scipy.sparse.csr_array(A1[:2]), "bottom": A1[2:]}
    scipy.io.savemat(tmp_path / "m.mat", parts)
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.coo_array(A1))
    np.save(tmp_path / "a.npy", A1)
    np.savez(tmp_path / "m.npz", T=A1.T / 2)
    write(tmp_path, "3\t3\n-1\t0\t0,5\n0\t-2\t0\n0\t1\t-1\n", "a.txt")
    table = (
        f'equation = "lyapunov"\nfile = "m.mat"\nA = {{ 1 = {A0.tolist()}, mu = {source} }}\n'
        "M.entries = [[1, 1, 1], [1, 2, 2], [1, 3, 3]]"
    )
    np.testing.assert_allclose(solved(tmp_path, table), exact(1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    "path", [r'"new\table\brüt.npy"', r'".\new\table\brüt.npy"', r"'new\table\brüt.npy'"]
)
def test_a_file_from_windows_reads_like_its_clean_twin(tmp_path, monkeypatch, encoding, path):
    folder = tmp_path / "mes études"
    (folder / "new" / "table").mkdir(parents=True)
    np.save(folder / "new" / "table" / "brüt.npy", A1)
    text = (
        '[parameters]\nμ = { range = [0.5, 2], long_name = "$\\mu$" }\nlambda\u00a0= [−1, 1]\n'
        f'[problem]\nequation = "lyapunov"\nM = {M.tolist()}\n'
        f'[problem.A]\n"1 + lambda" = {A0.tolist()}\nμ = {path}\n'
        "[sweep.grid]\nmu = [1, 2]\nlambda = 0\n"
    )
    (folder / "a.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    monkeypatch.chdir(tmp_path)
    training, questions = prepare(StudyFile.read("mes études\\a.toml"))
    np.testing.assert_allclose(training.problem.solve(mu=1, **{"lambda": 0}), exact(1))
    assert training.domain["μ"].long_name == r"$\mu$"
    assert questions.points["μ"].values.tolist() == [1, 2]


def test_a_parameter_may_be_named_like_a_key_of_a_matrix(tmp_path):
    training, _ = read(tmp_path, STUDY.replace("mu", "scale"))
    np.testing.assert_allclose(training.problem.solve(scale=1), exact(1))


MISTAKES = [
    ("[training]", "[trainig]", r"line 10 \(trainig\).*did you mean 'training'"),
    ("samples = 10", "sampels = 10", r"line 11 .*did you mean 'samples'"),
    ("count = 7", "cuont = 7", r"line 17 \(sweep.grid.mu.cuont\).*did you mean 'count'"),
    ("M = [[1.0, 2.0, 3.0]]", 'M = { file = "x", transpos = true }', "line 8 .*'transpose'"),
    ("[sweep]", "[cluster]\nwokers = 2\n[sweep]", "line 17 .*did you mean 'workers'"),
    ("[sweep]", "[cluster]\nwalltime = '2h'\n[sweep]", "line 17 .*no effect with kind"),
    ('"lyapunov"', '"lyapunow"', "line 6 .*Did you mean 'lyapunov'"),
    ('"lyapunov"', "lyapunov", "line 6 .*Put text in quotes"),
    ('"lyapunov"', "“lyapunov”", "line 6 .*curly quotes"),
    ("mu = [[-1.0", "1/mu = [[-1.0", "line 7 .*coefficient in quotes"),
    ("mu = [[-1.0", "0.5 = [[-1.0", "line 7 .*decimal point in quotes"),
    ("mu = [[-1.0", "nu = [[-1.0", "line 7 .*nu"),
    ("mu = [[-1.0", '"2mu" = [[-1.0', r"line 7 \(problem.A.2mu\)"),
    ("mu = [[-1.0", '"1/(mu-1)" = [[-1.0', "line 7 .*infinite"),
    ("[0.5, 2]", "[2, 0.5]", "line 3 .*is empty"),
    ("[0.5, 2]", "[0,5, 2]", r"line 3 .*\[low, high\]"),
    ("[0.5, 2]", "[0.5, nan]", "line 3 .*finite"),
    ("mu = [0.5, 2]", "", "mu has no range"),
    ("M = [[1.0, 2.0, 3.0]]", "M = [[1], [2], [3]]", "M has shape"),
    ("M = [[1.0, 2.0, 3.0]]", 'M = "absent.mtx"', "line 8 .*absent.mtx does not exist"),
    ("M = [[1.0, 2.0, 3.0]]", 'M = ":C"', "line 8 .*problem.file"),
    ("M = [[1.0, 2.0, 3.0]]", "M.entries = [[1, 0, 1]]", "line 8 .*counting from 1"),
    ("M = [[1.0, 2.0, 3.0]]", "M.stack = [[1, 2], [1, 2, 3]]", "line 8 .*cannot be stacked"),
    ("M = [[1.0, 2.0, 3.0]]", "M = { identity = 1e12 }", "line 8 .*less than or equal"),
    ("M = [[1.0, 2.0, 3.0]]", "C = [1, 2, 3]", "line 8 .*C has no effect.*rename it to M"),
    ("M = [[1.0, 2.0, 3.0]]", "B = [[1], [2], [3]]", "line 8 .*controllability"),
    ("M = [[1.0, 2.0, 3.0]]", "M = [1 2 3]", "line 8 .*with commas"),
    ("M = [[1.0, 2.0, 3.0]]", 'M = "[1 2 3]"', "line 8 .*without quotes"),
    ("M = [[1.0, 2.0, 3.0]]", 'M = "eye(3)"', "line 8 .*identity = "),
    ("M = [[1.0, 2.0, 3.0]]", 'M = "-C.mtx"', "line 8 .*minus sign"),
    ("M = [[1.0, 2.0, 3.0]]", 'M = ":-C"', "line 8 .*minus sign"),
    ("M = [[1.0, 2.0, 3.0]]", 'M = { file = "m.mat", variable = "C" }', "line 8 .*model.mat:A"),
    ("[training]", "tol = 1e-3", r"line 10 .*belongs in \[training\]"),
    ("samples = 10", "file = 'p.csv'", "line 11 .*'table'"),
    ("[training]", "title = 'x'", "line 10 .*above the first table"),
    ("[sweep]", "[distributions]\nmu = { name = 'norm', mean = 1 }\n[sweep]", "loc and scale"),
    ("samples = 10", "samples = true", "line 11 .*positive integer"),
    ("samples = 10", "samples = 1e9", "too many"),
    ("samples = 10", "samples = 10\ntol = 1e-3", "line 12 .*tol has no effect"),
    ("samples = 10", "samples = 10\nrank = 11", "line 12 .*above the 10 snapshots"),
    ("samples = 10", "rank = 3", "line 11 .*rank has no effect"),
    ("samples = 10", 'tol = "1e-6"', "line 11 .*between 0 and 1"),
    ('"Trace"', '"Gain"', "line 14 .*Riccati"),
    ('"Trace"', '"H2Norm"', "line 14 .*needs the output matrix C"),
    ("samples = 10", "outputs = 'trcae'", "line 11 .*Did you mean 'trace'"),
    ("samples = 10", "atol = -1", "line 11 .*from 0 up"),
    ("samples = 10", "atol.norm = 1", "line 11 .*'norm'"),
    ("samples = 10", "outputs = false\natol = 1", "line 12 .*no effect"),
    ("samples = 10", "samples = 10\natol = 1", "line 12 .*no effect"),
    ("samples = 10", "samples = 10\nmethod = 'exact'", "line 11 .*no effect"),
    ('"Trace"', '{ kind = "H2Norm", C = [1, 2] }', "line 14 .*must have shape"),
    ('"Trace"', '{ kind = "Eigenvalues", k = 4 }', "line 14 .*only 3 eigenvalues"),
    ('"Trace"', '{ kind = "Norm", k = 4 }', "line 14 .*k has no effect on Norm"),
    ("trace =", "status =", "line 14 .*Rename"),
    ("{ mu = { count", "{ nu = { count", "line 17 .*Unknown parameter 'nu'"),
    ("[sweep]", "[sweep]\nsamples = 5", "not both"),
    ("[sweep]", "[sweep]\nexport = 'a.xls'", "line 17 .*.csv, .tsv, .xlsx or .nc"),
    ("count = 7 } }", "count = 2e6 } }\nexport = 'a.xlsx'", "line 18 .*a sheet holds 1,048,575"),
    ("[sweep]", "[sweep]\nexport = '../a.csv'", "line 17 .*inside the output folder"),
    ("[sweep]", "[distributions]\nmu = { name = 'nrom' }\n[sweep]", "line 17 .*'norm'"),
    ("[sweep]", "[distributions]\nmu = { name = 'describe' }\n[sweep]", "no distribution"),
    ("[sweep]", "[distributions]\nmu = { name = 'lognorm' }\n[sweep]", "lognorm needs s"),
    ("[sweep]", "[distributions]\nmu = { name = 'norm', scale = -1 }\n[sweep]", "line 17 .*scale"),
    ("[sweep]", "[distributions]\nnu = { name = 'norm' }\n[sweep]", "Unknown parameter 'nu'"),
    ("[sweep]", "[distributions]\nmu = { name = 'norm' }\n[sweep]", "line 16 .*no effect"),
    ("[sweep]", "[propagate]\noutputs = 'trcae'\n[sweep]", "line 16 .*Did you mean 'trace'"),
    ("[sweep]", "[exceedance]\noutput = 'trace'\n[sweep]", "line 16 .*threshold is missing"),
    (
        "[sweep]",
        "[[extremum]]\noutput = 'trace'\n[[extremum]]\noutput = 'trace'\nknid = 'min'\n[sweep]",
        r"line 20 \(extremum\[2\].knid\).*'kind'",
    ),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    assert old in STUDY
    with pytest.raises(od.InputError, match=message):
        read(tmp_path, STUDY.replace(old, new))


def test_a_repeated_key_is_found_in_its_own_table(tmp_path):
    text = f"{STUDY}\n[validation]\n# samples = 3\nsamples = -1\n"
    with pytest.raises(od.InputError, match=f"line {len(text.splitlines())} "):
        read(tmp_path, text)


@pytest.mark.filterwarnings("ignore:No coefficient uses")
def test_correlations_are_checked(tmp_path):
    text = PROBLEM.replace("mu = [0.5, 2]", "mu = [0.5, 2]\na = [0, 1]\nb = [0, 1]")
    with pytest.raises(od.InputError, match="not positive definite"):
        read(tmp_path, f"{text}[correlation]\nmu.a = 0.9\nmu.b = 0.9\na.b = -0.9\n[propagate]")
    with pytest.raises(od.InputError, match="independent"):
        read(tmp_path, f"{text}[correlation]\nmu.a = 0.5\n[sobol]")
    _, questions = read(
        tmp_path,
        f"{text}[correlation]\na.b = 0.8\n[sweep]\nsamples = 4096\nfrom_distributions = true",
    )
    found = np.corrcoef(questions.points["a"].values, questions.points["b"].values)[0, 1]
    assert found == pytest.approx(6 / np.pi * np.arcsin(0.4), abs=0.01)


def test_points_come_from_axes_samples_and_tables(tmp_path):
    write(tmp_path, "Cases\nrun;MU\nA;0,75\nB;1,5\n", "p.csv")
    text = PROBLEM.replace("[0.5, 2]", "[0.01, 1e2, 'log']")

    def swept(table):
        return read(tmp_path, f"{text}[sweep]\n{table}")[1].points["mu"].values

    np.testing.assert_allclose(swept("grid.mu.count = 5"), [0.01, 0.1, 1, 10, 100])
    np.testing.assert_allclose(
        swept("grid.mu = { count = 3, range = [1, 2], log = false }"), [1, 1.5, 2]
    )
    np.testing.assert_allclose(swept("table = 'p.csv'"), [0.75, 1.5])
    assert np.log10(swept("samples = 1e3")).mean() == pytest.approx(0, abs=0.02)
    assert swept("")[[0, -1]].tolist() == [0.01, 100]
    with pytest.warns(od.OpInfWarning, match="covers only"):
        swept("grid.mu = 1000")


def test_overrides_set_and_remove_keys(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    np.save(tmp_path / "here" / "m.npy", 2 * M)
    monkeypatch.chdir(tmp_path / "here")
    overrides = "problem.M=m.npy", "training.samples=", "training.tol=1e-3", "parameters.mu=[1, 3]"
    training, _ = read(tmp_path, STUDY, *overrides)
    np.testing.assert_allclose(training.problem.solve(mu=1), 4 * exact(1))
    assert (training.points, training.domain["mu"].high) == (None, 3)
    for entry, message in {
        "training.rnak=3": "^--set .*did you mean 'rank'",
        "training": "key=value",
        "problem.equation.x=1": "not a table",
        "training.rank=": "does not have",
    }.items():
        with pytest.raises(od.InputError, match=message):
            read(tmp_path, STUDY, entry)


MODEL = f"""
import opinf_dask as od

def matrices(factor=1):
    return {{"A0": {A0.tolist()}, "A1": {A1.tolist()}, "M": [[factor, 2 * factor, 3 * factor]]}}

def problem(factor):
    m = matrices(factor)
    return od.Lyapunov(A={{"1": m["A0"], "mu": m["A1"]}}, M=m["M"], parameters={{"mu": (5, 6)}})

def broken():
    return 1 / 0
"""


@pytest.mark.parametrize(
    "table",
    [
        'function = "rod_model.py:problem"',
        'function = "rod_model:problem"',
        'function = "rod_model.py:matrices"\nequation = "lyapunov"\n'
        'A = { 1 = ":A0", mu = ":A1" }\nM = ":M"',
    ],
)
def test_a_function_gives_the_problem_or_its_matrices(tmp_path, table):
    write(tmp_path, MODEL, "rod_model.py")
    text = f"[parameters]\nmu = [0.5, 2]\n[problem]\narguments.factor = 2\n{table}"
    training, _ = read(tmp_path, text)
    np.testing.assert_allclose(training.problem.solve(mu=1), 4 * exact(1))
    assert repr(training.problem.parameters) == "mu in [0.5, 2]"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("broken", "line 12 of rod_model.py: ZeroDivisionError"),
        ("problme", "Did you mean 'problem'"),
        ("problem", "missing a required argument: 'factor'"),
        ("matrices", "returns a dict"),
    ],
)
def test_a_fault_in_a_function_is_one_message(tmp_path, name, message):
    write(tmp_path, MODEL, "rod_model.py")
    with pytest.raises(od.InputError, match=f"line 2 .*{message}"):
        read(tmp_path, f'[problem]\nfunction = "rod_model.py:{name}"')


_PIECES = re.findall(r"\w+|\W", STUDY)
_JUNK = ["", "[", "]", "{", "}", '"', "\\", "=", ".", "\n", "true", "1e400", "-1", "[]", "{}", "μ"]


@given(st.lists(st.tuples(st.integers(0, len(_PIECES) - 1), st.sampled_from(_JUNK)), max_size=3))
def test_damaged_text_is_read_or_refused_with_our_error(tmp_path_factory, edits):
    pieces = list(_PIECES)
    for place, junk in edits:
        pieces[place] = junk
    with contextlib.suppress(od.InputError):
        training, _ = read(tmp_path_factory.getbasetemp(), "".join(pieces))
        assert training.problem.n == 3


@given(st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1))
def test_valid_toml_keeps_its_meaning(tmp_path_factory, title):
    text = f"title = {json.dumps(title, ensure_ascii=False)} # {title}\n"
    assert StudyFile.read(write(tmp_path_factory.getbasetemp(), text)).title == title


@pytest.mark.parametrize(
    "source",
    [
        "{ entries = [[2, 1, 5]] }",
        "{ entries = [[1, 2, 5]], transpose = true }",
        "{ stack = [{ entries = [[1, 2, 5]] }], transpose = true }",
    ],
)
def test_entries_of_an_input_matrix_have_a_row_for_each_state(tmp_path, source):
    X = solved(
        tmp_path, f'equation = "lyapunov"\ngramian = "controllability"\nA = {A}\nB = {source}'
    )
    expected = scipy.linalg.solve_continuous_lyapunov(AT_ONE, -np.diag([0, 25.0, 0]))
    np.testing.assert_allclose(X, expected, atol=1e-12)


@pytest.mark.parametrize(("selector", "advice"), [("C'", "transpose = true"), ("C(1,:)", "whole")])
def test_matlab_operators_are_not_met_with_the_bare_name(tmp_path, selector, advice):
    scipy.io.savemat(tmp_path / "m.mat", {"C": A1})
    with pytest.raises(od.InputError, match=advice):
        read(tmp_path, STUDY.replace(f"M = {M.tolist()}", f'M = "m.mat:{selector}"'))


def test_doubts_are_raised_before_training(tmp_path, monkeypatch):
    spare = PROBLEM.replace("mu = [0.5, 2]", "mu = [0.5, 2]\nc = [1, 2]")
    with pytest.warns(od.OpInfWarning, match="No coefficient uses c"):
        read(tmp_path, spare)
    with warnings.catch_warnings(action="error", category=od.OpInfWarning):
        read(tmp_path, f"{spare}[outputs]\nh2 = {{ kind = 'H2Norm', C.c = [1, 0, 0] }}")
    wide = "[distributions]\nmu = { name = 'uniform', loc = 0.5, scale = 2 }\n[propagate]"
    with pytest.warns(od.OpInfWarning, match="25% of the distribution of mu"):
        read(tmp_path, PROBLEM + wide)
    monkeypatch.setattr("opinf_dask.files.export._netcdf_engine", lambda: "scipy")
    with pytest.raises(od.OpInfError, match="ASCII only"):
        read(tmp_path, f"{STUDY.replace('mu', 'μ')}export = 'a.nc'")


def test_the_constant_term_of_an_import_must_fit_its_solutions(tmp_path):
    np.save(tmp_path / "x.npy", [exact(1), exact(2)])
    write(tmp_path, "mu\n1\n2", "p.csv")
    text = "[import]\npoints = 'p.csv'\nsolutions = 'x.npy'\nlinear = ['mu']\nM = [1, 2]"
    with pytest.raises(od.InputError, match=r"line 5 \(import.M\): has shape \(1, 2\)"):
        read(tmp_path, text)


def test_a_probability_near_one_is_not_shown_as_certain():
    interval = ("bound", [0.9995123, 1], {"confidence": 0.95})
    found = xr.Dataset({"probability": 0.9998768, "interval": interval, "threshold": 1})
    (line,) = headlines(found, "trace")
    assert line.endswith("= 0.9998768, 95% interval [0.9995123, 1]")


def test_a_question_about_a_file_is_answered_in_the_study(tmp_path):
    write(tmp_path, "row,col,value\n1,1,1\n1,2,2\n1,3,3", "m.csv")
    write(tmp_path, "run,mu\na,1\nb,2\nmean,1.5\nstd,0.7", "p.csv")
    text = PROBLEM.replace(f"M = {M.tolist()}", 'M = "m.csv"') + "[sweep]\ntable = "
    with pytest.raises(od.InputError, match=r"max_rows = 2.*beside the name"):
        read(tmp_path, text + "'p.csv'")
    training, questions = read(tmp_path, text + "{ file = 'p.csv', max_rows = 2 }")
    assert questions.points["mu"].values.tolist() == [1, 2]
    np.testing.assert_allclose(training.problem.solve(mu=1), exact(1))


@pytest.mark.parametrize(
    ("output", "place"),
    [
        ('cost = { kind = "Trace", weight = "absent.mtx" }', "cost.weight"),
        ('status = "Trace"', "status"),
    ],
)
def test_a_mistake_in_an_output_of_the_closed_loop_names_its_own_line(tmp_path, output, place):
    text = (
        '[parameters]\nmu = [0.5, 2]\n[problem]\nequation = "riccati"\nA = [["-mu"]]\n'
        'B = 1\nQ = 1\n[outputs]\ncost = "Trace"\n'
        f"[closed_loop]\ngain = 1\ngrid = {{ mu = [1, 2] }}\n[closed_loop.outputs]\n{output}\n"
    )
    with pytest.raises(od.InputError, match=rf"line 14 \(closed_loop\.outputs\.{place}\)"):
        read(tmp_path, text)

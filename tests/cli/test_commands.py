"""The commands, run in this process on a real cluster."""

import os
import re
import shlex
import shutil
import sys

import numpy as np
import pytest
import scipy.integrate
import scipy.io
import scipy.linalg
import xarray as xr

import opinf_dask as od
from opinf_dask.studies.record import Record
from tests.studies.commands import (  # noqa: F401
    A0,
    A1,
    PROBLEM,
    STUDY,
    M,
    assert_traces,
    exact,
    invoke,
    no_plots,
    scheduler,
    write,
)

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.fixture
def run(tmp_path, monkeypatch, scheduler):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def command(text, *options, name="run", out="out", status=0):
        return invoke(
            name, write(tmp_path, text), "--out", out, *scheduler, *options, status=status
        )

    return command


def stamps(folder, pattern="*"):
    files = (path for path in folder.rglob(pattern) if path.is_file())
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in files}


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[0] ^= 1
    path.write_bytes(data)


def test_a_run_writes_its_stores_and_a_summary(run, tmp_path):
    title = 'title = "[red]x[/] \\u001b[2J"\n'
    printed = run(f"{title}{STUDY}export = ['tables/a.csv', 'a.nc']\n[validation]\nsamples = 3")
    assert_traces("out")
    for line in ("rank", "held-out error", "at 3 fresh points", "time", str(tmp_path / "out")):
        assert line in printed
    assert "A 3 × 3, M 1 × 3" in printed
    assert "[red]x[/] \\x1b[2J" in printed
    assert "pip install 'opinf-dask[plot]'" in printed
    results = od.open_results("out/results.zarr")
    np.testing.assert_array_equal(
        od.read_points("out/tables/a.csv", ["trace"]).trace, results.trace
    )
    assert "status" in (tmp_path / "out/tables/a.csv-metadata.json").read_text()
    np.testing.assert_array_equal(xr.load_dataset("out/a.nc").trace, results.trace)
    model, errors = od.load_model("out/model.zarr"), xr.open_zarr("out/validation.zarr")
    for mu, error in zip(errors["mu"].values, errors["error"].values, strict=True):
        truth = np.linalg.norm(model.predict(mu=mu) - exact(mu)) / np.linalg.norm(exact(mu))
        assert error == pytest.approx(truth, abs=1e-13)
    assert "finished" in invoke("status", "out")


def test_a_changed_sweep_reuses_the_snapshots_and_the_model(run, tmp_path):
    run(f"{PROBLEM}[sweep]\nexport = 'old.csv'")
    solves, model = (
        stamps(tmp_path / "out/snapshots.zarr", "c.*"),
        stamps(tmp_path / "out/model.zarr"),
    )
    run(PROBLEM, "--set", "sweep.samples=5")
    assert od.open_results("out/results.zarr").sizes["sample"] == 5
    assert_traces("out")
    assert stamps(tmp_path / "out/model.zarr") == model
    after = stamps(tmp_path / "out/snapshots.zarr", "c.*")
    assert all(after[path] == stamp for path, stamp in solves.items() if "vectors" in path.parts)
    assert not (tmp_path / "out/old.csv").exists()


def test_changed_training_reuses_the_solves_and_fits_only_its_own_points(run, tmp_path):
    run(STUDY)
    solves = stamps(tmp_path / "out/snapshots.zarr/vectors", "c.*")
    run(STUDY, "--set", "training.samples=6", "--set", "training.rank=2")
    assert stamps(tmp_path / "out/snapshots.zarr/vectors", "c.*") == solves
    attrs = od.open_results("out/results.zarr").attrs
    assert (attrs["rank"], attrs["snapshots"]) == (2, 6)


def test_results_of_an_earlier_training_do_not_open_after_a_failed_one(run, tmp_path):
    run(STUDY)
    write(tmp_path, "def solve(A):\n    raise RuntimeError('no licence')", "solver.py")
    printed = run(
        STUDY.replace("samples = 10", "grid.mu = [0.6, 0.7]"),
        "--set=problem.solver=solver.py:solve",
        status=2,
    )
    assert printed.count("no licence") == 1
    for opener, store in ((od.open_results, "results"), (od.load_model, "model")):
        with pytest.raises(od.StoreError, match="unfinished"):
            opener(f"out/{store}.zarr")
    shown = invoke("status", "out")
    assert "failed" in shown
    assert "At mu=0.6: RuntimeError: no licence. Likewise at mu=0.7." in shown
    run(STUDY)
    assert_traces("out")


def test_another_problem_is_refused_and_nothing_changes(run, tmp_path):
    run(STUDY)
    for _ in ("with its snapshots", "with its model alone"):
        before = stamps(tmp_path / "out")
        assert "another problem" in run(STUDY, "--set", "problem.M=[1, 2, 4]", status=2)
        assert stamps(tmp_path / "out") == before
        shutil.rmtree(tmp_path / "out/snapshots.zarr", ignore_errors=True)


def test_a_file_that_no_run_wrote_is_not_replaced(run, tmp_path):
    (tmp_path / "out").mkdir()
    mine = write(tmp_path / "out", "mine", "a.csv")
    assert "no run has written it" in run(f"{STUDY}export = 'a.csv'", status=2)
    assert mine.read_text() == "mine"
    assert not (tmp_path / "out/snapshots.zarr").exists()


# tests/faults/test_damage.py does the same to a study that trains to a tolerance.
def test_a_rerun_names_damage_and_repairs_it(run, tmp_path):
    text = STUDY + "[propagate]\nsamples = 64"
    run(text)
    expected = xr.open_zarr("out/propagate.zarr").load()
    harms = {
        "snapshots.zarr/vectors/c.0.0": flip_a_bit,
        "model.zarr/modes/c.0.0": flip_a_bit,
        "results.zarr/trace/c.0": flip_a_bit,
        "results.zarr/zarr.json": lambda path: path.write_text("{"),
        "propagate.zarr/trace/c.0": os.remove,
        "run.json": lambda path: path.write_text(""),
    }
    for victim, harm in harms.items():
        harm(tmp_path / "out" / victim)
        warnings = [line for line in run(text).splitlines() if "damaged" in line]
        assert any(victim.partition("/")[0] in line for line in warnings), victim
        assert_traces("out")
        xr.testing.assert_allclose(xr.open_zarr("out/propagate.zarr"), expected, atol=1e-9)
    assert "damaged" not in run(text)


def test_a_missed_tolerance_is_loud_and_a_larger_budget_mends_it(run):
    printed = run(f"{PROBLEM}[training]\ntol = 1e-8\nmax_snapshots = 6", status=3)
    assert "NOT CONVERGED" in printed
    assert "NOT CONVERGED" in invoke("status", "out")
    assert od.open_results("out/results.zarr").attrs["converged"] == 0
    assert "NOT CONVERGED" in run("", name="sweep", status=3)
    run(f"{PROBLEM}[training]\ntol = 1e-8")
    assert od.open_results("out/results.zarr").attrs["converged"] == 1


def test_a_tolerance_that_validation_refutes_is_not_met(run, monkeypatch):
    # A bump too narrow for training's search to meet, which a validation point sits on.
    bump = '"exp(-((mu - 1.2345678) / 1e-7)^2)" = [[-50, 0, 0], [0, 0, 0], [0, 0, 0]]'
    text = PROBLEM.replace("{ 1 =", f"{{ {bump}, 1 =") + "[training]\ntol = 1e-2\n"
    printed = run(f"{text}[validation]\ngrid.mu = [1.2345678]\n[sweep]\ngrid.mu = [1, 3]", status=3)
    assert "Training confirmed tol = 1.0e-02, but validation found a point without" in printed
    assert "a feature that training did not see, as at mu=1.23457" in printed
    assert "Warning: Of the sweep's 2 points, 1 lie outside" in printed
    # The report finds both faults in the stores, and must not be told of them again.
    monkeypatch.delitem(sys.modules, "jinja2")
    pytest.importorskip("jinja2")
    given = {}
    monkeypatch.setattr("opinf_dask.reports.report.write_report", lambda _, **k: given.update(k))
    invoke("report", "out")
    assert given["validation"] is not None
    [note] = given["notes"]
    assert "a feature that training did not see" in note


def test_the_warnings_of_a_kept_model_are_repeated(run):
    text = STUDY.replace("samples = 10", "samples = 10\nrank = 9")
    for _ in range(2):
        assert "Warning: The snapshots span only" in run(text)


def test_python_functions_reach_the_workers(run, tmp_path):
    code = f"""
import numpy as np, scipy.linalg, opinf_dask as od

def solve(A, Q):
    return scipy.linalg.solve_continuous_lyapunov(A.T, -Q)

def problem():
    A = {{"1": {A0.tolist()}, lambda mu: mu: {A1.tolist()}}}
    return od.Lyapunov(A, M={M.tolist()}, parameters={{"mu": (0.5, 2)}}, solver=solve)

def trace(X):
    return np.trace(np.asarray(X))
"""
    write(tmp_path, code, "mine.py")
    text = (
        '[problem]\nfunction = "mine.py:problem"\n[training]\nsamples = 10\n[sweep]\nsamples = 5\n'
        '[outputs]\ntrace = { kind = "Custom", function = "mine.py:trace" }'
    )
    for name in ("run", "run", "sweep"):
        run(text, name=name)
        assert_traces("out")
    assert "opinf-dask run" in invoke("report", "out", status=2)


@pytest.mark.parametrize("form", ["stack", "column"])
def test_imported_solutions_give_a_model(run, tmp_path, form):
    values = np.linspace(0.5, 2, 12)
    rows = [f"{mu},runs\\x{i}.mat:X" for i, mu in enumerate(values)]
    write(tmp_path, "\n".join(["mu,file", *rows]), "points.csv")
    (tmp_path / "runs").mkdir()

    def save(factor):
        np.save(tmp_path / "all.npy", [factor * exact(mu) for mu in values])
        for i, mu in enumerate(values):
            scipy.io.savemat(tmp_path / f"runs/x{i}.mat", {"X": factor * exact(mu)})

    given = 'solutions = "all.npy"' if form == "stack" else 'column = "file"'
    text = f'[import]\npoints = "points.csv"\nlinear = [1, "mu"]\n{given}\n'
    save(2)
    run(text)
    save(1)
    assert "another problem" in run(text, status=2)
    shutil.rmtree(tmp_path / "out/snapshots.zarr")
    run(text)
    assert_traces("out")
    if form == "stack":
        run(f"{text}M = {M.tolist()}", out="anchored")
        assert_traces("anchored")
    assert "imported" in invoke("check", "study.toml")


@pytest.mark.slow
def test_analyses_match_quadrature_and_are_kept(run, tmp_path):
    def trace(mu):
        return np.trace(exact(mu))

    text = f"""{STUDY}
[distributions]
mu = {{ name = "uniform", loc = 1, scale = 1 }}
[propagate]
samples = 4096
export = "moments.csv"
[sobol]
samples = 1024
[exceedance]
output = "trace"
threshold = {trace(1.25)}
[[extremum]]
output = "trace"
[[extremum]]
output = "trace"
kind = "min"
"""
    assert "confirmed by a full solve" in run(text)
    found = {path.stem: xr.open_zarr(path) for path in (tmp_path / "out").glob("*.zarr")}
    mean = found["propagate"].trace.sel(statistic="mean")
    assert float(mean) == pytest.approx(scipy.integrate.quad(trace, 1, 2)[0], rel=1e-5)
    assert float(found["sobol"].trace.sel(order="total", parameter="mu")) == pytest.approx(
        1, abs=0.05
    )
    assert float(found["exceedance"].probability) == pytest.approx(0.25, abs=1e-3)
    assert float(found["extremum"].value) == pytest.approx(trace(0.5), rel=1e-6)
    assert float(found["extremum_2"].value) == pytest.approx(trace(2), rel=1e-6)
    assert (tmp_path / "out/moments.csv").exists()

    kept, changed = (stamps(tmp_path / "out" / name) for name in ("sobol.zarr", "propagate.zarr"))
    run(text, "--set", "propagate.seed=1")
    assert stamps(tmp_path / "out/sobol.zarr") == kept
    assert stamps(tmp_path / "out/propagate.zarr") != changed
    run(text, "--set", "distributions.mu.scale=0.5")
    assert float(xr.open_zarr("out/exceedance.zarr").probability) == pytest.approx(0.5, abs=1e-3)


def test_sweep_needs_only_the_model(run, tmp_path):
    run(STUDY)
    shutil.rmtree(tmp_path / "out/snapshots.zarr")
    assert "swept as it is" not in run(STUDY, name="sweep")
    assert "swept as it is" in run(STUDY, "--set=parameters.mu=[0.5, 3]", name="sweep")
    run("[sweep]\ngrid.mu = [0.7, 1.1]", "--model", "out", name="sweep", out="new")
    assert od.open_results("new/results.zarr")["mu"].values.tolist() == [0.7, 1.1]
    assert_traces("new")
    assert "another problem" in run(STUDY, "--set=problem.M=[1, 1, 1]", name="sweep", status=2)
    assert "of its own" in run("", "--model", "new", name="sweep", status=2)
    assert "no model store" in run("", name="sweep", out="empty", status=2)


def test_check_estimates_what_a_run_then_writes(run, tmp_path):
    printed = invoke("check", write(tmp_path, STUDY))
    for label in ("one solve", "memory per worker", "core-hours", "results on disk"):
        assert label in printed
    assert os.listdir(tmp_path) == ["study.toml"]
    run(STUDY)
    assert f"in {len(stamps(tmp_path / 'out/snapshots.zarr'))} files" in printed


def test_check_warns_of_a_lifetime_shorter_than_a_solve(tmp_path):
    text = f"{STUDY}[cluster]\nkind = 'slurm'\nwalltime = '1h'\n"
    assert "Warning" not in invoke("check", write(tmp_path, text))
    assert "lifetime" in invoke("check", write(tmp_path, f"{text}lifetime = '0.00001s'"))


def test_a_dry_run_prints_a_quoted_script_and_writes_nothing(tmp_path):
    pytest.importorskip("dask_jobqueue")
    study = write(tmp_path, f"{STUDY}[cluster]\nkind = 'slurm'\nwalltime = '1h'", "a b.toml")
    out, title = tmp_path / "$(x) y", "title=it's; `this`"
    script = invoke("submit", study, "--out", out, "--set", title, "--dry-run")
    assert script.startswith("#!/bin/bash\n#SBATCH")
    words = shlex.split(script.splitlines()[-1])
    assert words[-5:] == ["run", str(study), "--out", str(out), f"--set={title}"]
    assert not out.exists()
    assert "no job scripts" in invoke("submit", write(tmp_path, STUDY), status=2)


def test_init_never_overwrites(tmp_path):
    invoke("init", tmp_path)
    assert "valid" in invoke("check", tmp_path / "study.toml")
    mine = write(tmp_path, "mine")
    assert "left untouched" in invoke("init", mine, status=2)
    assert mine.read_text() == "mine"


def test_a_record_cannot_make_a_run_remove_files_elsewhere(run, tmp_path):
    mine = write(tmp_path, "mine", "mine.csv")
    (tmp_path / "out").mkdir()
    write(tmp_path / "out", Record(state="finished", files=["../mine.csv"]).to_json(), "run.json")
    assert "damaged" in run(STUDY)
    assert mine.exists()


def test_status_and_report_of_a_folder_without_a_run(tmp_path):
    assert "No study has run" in invoke("status", tmp_path, status=2)
    assert "no model store" in invoke("report", tmp_path, status=2)
    assert not os.listdir(tmp_path)


@pytest.mark.slow
def test_training_is_for_the_outputs_and_is_redone_only_for_new_ones(run, tmp_path):
    text = f"{PROBLEM}[training]\ntol = 1e-4\n[outputs]\ntrace = 'Trace'\n"
    printed = run(text, "--set=training.outputs=false")
    assert "met for X:" in printed
    assert "for tol 1.0e-04" in printed
    assert "met for X, trace:" in run(text)
    assert list(od.load_model("out/model.zarr").outputs) == ["trace"]
    model = stamps(tmp_path / "out/model.zarr")
    run(text, "--set=outputs.trace={ kind = 'Trace', units = 'J' }")
    assert stamps(tmp_path / "out/model.zarr") == model
    assert_traces("out", rtol=1e-4)


def test_an_exact_study_needs_neither_snapshots_nor_ranges(run, tmp_path):
    text = PROBLEM.replace("mu = [0.5, 2]", "") + "[training]\nmethod = 'exact'\n"
    text += "[sweep]\ngrid.mu = [0.5, 7]"
    for name in ("run", "run", "sweep"):
        printed = run(text, name=name)
        assert "exact solves" in printed
        assert "Warning" not in printed
    assert_traces("out", rtol=1e-12)
    assert not (tmp_path / "out/snapshots.zarr").exists()
    run(text, "--set=sweep.grid.mu=[3]")
    assert_traces("out", rtol=1e-12)


@pytest.mark.parametrize("ranges", ["[parameters]\nk = [1, 3]", ""])
def test_an_exact_study_flags_a_pole_and_finishes_the_rest(run, tmp_path, ranges):
    text = f"{ranges}\n[problem]\nequation = 'lyapunov'\nA = [['-1/(k - 2)^2']]\nQ = 2\n"
    text += "[training]\nmethod = 'exact'\n[sweep]\ngrid.k = [1, 2, 2.5]"
    for name in ("run", "run", "sweep"):
        assert "1 failed" in run(text, name=name)
    np.testing.assert_allclose(od.open_results("out/results.zarr")["trace"], [1, np.nan, 0.25])
    invoke("check", write(tmp_path, text.replace("[1, 2, 2.5]", "[2, 1, 3]")))
    assert "cannot search" in run(f"{text}\n[extremum]\noutput = 'trace'", status=2)


def test_the_cause_of_failed_solves_is_in_the_summary_once(run):
    text = "[parameters]\nk = [0, 3]\n[problem]\nequation = 'riccati'\nA = 1\nQ = 1\n"
    text += "B = 'max(k - 1, 0)'\n[sweep]\ngrid.k = [2]\n[training]\nmethod = 'opinf'"
    summary = run(text, status=3).partition("  equation  ")[2]
    assert summary.count("no stabilizing solution") == 1
    assert "reached is unbounded" in summary


def test_an_exact_sweep_of_hours_is_announced(tmp_path):
    text = f"{PROBLEM}[training]\nmethod = 'exact'\n[cluster]\nworkers = 1\n[sweep]\nsamples = "
    assert "Warning" not in invoke("check", write(tmp_path, f"{text}1e6"))
    printed = invoke("check", write(tmp_path, f"{text}5e10\nsampling = 'random'"))
    assert re.search(r"will take about \d+ h .* od.train", printed)


@pytest.mark.parametrize("equation", ["'discrete-riccati'", "'riccati'\nhorizon = 2"])
def test_check_foresees_that_a_run_will_not_train(run, tmp_path, equation):
    text = f"[parameters]\na = [0, 2]\n[problem]\nequation = {equation}\nA = 'a'\nB = 1\nQ = 1\n"
    text += "[sweep]\ngrid.a = [0.5, 1]"
    printed = invoke("check", write(tmp_path, text))
    assert "each point is solved exactly" in printed
    assert "snapshots" not in printed
    assert "snapshots.zarr" not in run(text)


def test_a_model_that_validation_shows_useless_is_called_so_last(run):
    text = STUDY.replace("samples = 10", "samples = 4\nrank = 1").replace("[0.5, 2]", "[0, 50]")
    printed = run(f"{text}[validation]\ngrid.mu = [0.01, 49]")
    assert printed.splitlines()[-1].startswith("DO NOT TRUST: The model is of no use")
    assert "no use" in invoke("status", "out")


def test_a_partly_unstable_study_converges_and_counts_its_unstable_points(run):
    text = """
[parameters]
a = [0, 1.1]
[problem]
equation = "discrete-lyapunov"
gramian = "controllability"
A.a = 1
B = 1
[training]
tol = 1e-4
[validation]
grid.a = [0.5, 0.9999, 1.05]
[sweep]
grid.a = [0.2, 0.6, 1.03, 1.05]
"""
    printed = run(text)
    assert "2 are unstable" in printed
    assert "failed" not in printed
    expected = [1 / 0.96, 1 / 0.64, np.nan, np.nan]
    np.testing.assert_allclose(od.open_results("out/results.zarr")["trace"], expected, rtol=1e-4)


@pytest.mark.slow
def test_an_output_without_a_correct_digit_is_named_with_a_remedy_that_works(run):
    n = 24
    D = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)).tolist()
    text = f"""
[parameters]
h = [0.05, 1]
[problem]
equation = "lyapunov"
gramian = "controllability"
A = {{ 1 = {D}, -h.identity = {n} }}
B.entries = [[1, 1, 1]]
[training]
tol = 1e-2
outputs = false
[outputs]
far = {{ kind = "H2Norm", C.entries = [[1, 16, 1]] }}
[sweep]
grid.h.count = 9
"""
    last = run(text).splitlines()[-1]
    assert "far has no correct digit at" in last
    remedy = re.search(r"In \[training\], set (.*), or", last)[1]
    assert "digit" not in run(text.replace("outputs = false", remedy))
    swept, B = od.open_results("out/results.zarr"), np.eye(n, 1)
    for h, far in zip(swept["h"].values, swept["far"].values, strict=True):
        X = scipy.linalg.solve_continuous_lyapunov(D - h * np.eye(n), -B @ B.T)
        assert far == pytest.approx(np.sqrt(X[15, 15]), rel=1e-2)


PLANT = """
import types
import numpy as np

def plant(mu):
    return types.SimpleNamespace(A=[[-mu]], B=[[1]], C=[[1]])

def rough(mu):
    return np.diag(np.sin(1e4 * mu * np.linspace(0, 1, 150)) - 2)
"""


def test_a_system_is_kept_until_its_function_changes(run, tmp_path):
    write(tmp_path, PLANT, "plant.py")
    text = """
parameters.mu = [0.5, 2]
problem = { equation = "lyapunov", gramian = "controllability", system = "plant.py:plant" }
training.method = "exact"
outputs = { h2 = "H2Norm", poles = "Poles" }
sweep = { grid.mu = [0.5, 2], export = "sweep.csv" }
"""
    for name in ("run", "run", "sweep"):
        run(text, name=name)
    table = od.read_points("out/sweep.csv", ["h2"])
    np.testing.assert_allclose(table["h2"], [1, 0.5])
    assert (tmp_path / "out/sweep.csv").read_text().startswith("mu,h2,h2_error,poles_real[0],")
    before = stamps(tmp_path / "out", "[!.]*.json")
    write(tmp_path, PLANT.replace("C=[[1]]", "C=[[2]]"), "plant.py")
    for name in ("run", "sweep"):
        assert "system is a function that has changed" in run(text, name=name, status=2)
    assert stamps(tmp_path / "out", "[!.]*.json") == before


def test_points_in_other_units_are_refused_before_any_training(run, tmp_path):
    write(tmp_path, "mu [kN/m]\n1\n", "points.csv")
    options = "--set=parameters.mu={ range = [0.5, 2], units = 'N/m' }", "--set=sweep.grid="
    printed = run(STUDY, *options, "--set=sweep.table=points.csv", status=2)
    assert "(sweep.table): The points give 'mu' in kN/m" in printed
    assert not (tmp_path / "out").exists()


def test_check_takes_a_complex_study_for_an_exact_one(tmp_path):
    text = "[parameters]\nk = [1, 2]\n[problem]\nequation = 'lyapunov'\nA = [['1j*k - 1']]\nQ = 1"
    assert "each point is solved exactly" in invoke("check", write(tmp_path, text))


def of_cases(folder):
    """A study with X = q / 2a, up to the keys of its sweep."""
    cases = {"case": ["slow", "fair", "fast"]}
    A = xr.DataArray(-np.reshape([1.0, 2, 4], (3, 1, 1)), cases, ["case", "row", "column"])
    A.to_dataset(name="A").to_netcdf(folder / "a.nc")
    text = "[parameters]\nq = [1, 3]\n[problem]\nequation = 'lyapunov'\nA.file = 'a.nc:A'\n"
    return f"{text}Q = 'q'\n[training]\nmethod = 'exact'\n[sweep]\n"


def test_a_header_is_of_one_case_and_an_optimum_names_its_own(run, tmp_path):
    text = f"{of_cases(tmp_path)}export = 'x.h'\ngrid.q = [1, 2]\ngrid.case = "
    assert "between cases" in invoke("check", write(tmp_path, f"{text}['slow', 'fast']"), status=2)
    assert "no case 'slo'" in invoke("check", write(tmp_path, f"{text}'slo'"), status=2)
    printed = run(f"{text}'fast'\n[extremum]\noutput = 'trace'\nkind = 'max'\nsamples = 32")
    assert re.search(r"max trace = 1.5 at .*case=slow", printed)
    assert (tmp_path / "out/x.h").exists()
    np.testing.assert_allclose(od.open_results(tmp_path / "out/results.zarr").trace, [1 / 8, 1 / 4])


@pytest.mark.parametrize(
    ("table", "mean"),
    [("", 7 / 12), ("case = 'fast'\nq = { name = 'uniform', loc = 1, scale = 2 }", 1 / 4)],
)
def test_statistics_take_a_case_by_name_or_all_cases_alike(run, tmp_path, table, mean):
    run(f"{of_cases(tmp_path)}samples = 8\n[propagate]\nsamples = 1024\n[distributions]\n{table}")
    found = xr.open_zarr(tmp_path / "out/propagate.zarr")
    assert found.trace.sel(statistic="mean") == pytest.approx(mean, rel=1e-2)


def test_a_loop_over_a_horizon_is_not_said_to_be_stable(run):
    text = "[parameters]\na = [0, 3]\n[problem]\nequation = 'riccati'\nA = 'a'\nB = 1\nQ = 1\n"
    loop = "[training]\nmethod = 'exact'\n[closed_loop]\ngain = 1\ngrid.a = [0, 2]"
    assert "2 points, 1 unstable, 0 without a value" in (printed := run(text + loop))
    assert "Warning: The closed loop is unstable at 1 of its 2 points." in printed
    assert "2 points, 0 without a value" in run(f"{text}horizon = 1\n{loop}", out="finite")

import dask.array as da
import numpy as np
import pytest
import scipy.io
import xarray as xr

import opinf_dask as od
from tests.support import case, relative, snapshots
from workflows import paper_problems

STRUCTURE = od.Structure(linear=["1", "a", "b", "a*b"], constant=["1", "b", "b**2"])


def stack_and_points():
    solved = snapshots("lyapunov")[:4]
    return np.array([np.asarray(X) for X in solved]), solved.points


def as_files(stack, folder):
    for i, X in enumerate(stack):
        scipy.io.savemat(folder / f"run{i}.mat", {"X": X, "other": 1})
    return [f"{folder}/run{i}.mat:X" for i in range(len(stack))]


def as_matlab_stack(stack, folder):
    scipy.io.savemat(folder / "all.mat", {"X": stack.transpose(1, 2, 0)})
    return f"{folder}/all.mat:X"


def as_matlab_cells(stack, folder):
    cells = np.empty(len(stack), dtype=object)
    cells[:] = list(stack)
    scipy.io.savemat(folder / "all.mat", {"X": cells})
    return folder / "all.mat"


def as_npy(stack, folder):
    np.save(folder / "all.npy", stack)
    return folder / "all.npy"


FORMS = {
    "numpy": lambda stack, _: stack,
    "dask": lambda stack, _: da.from_array(stack, chunks=(3, 4, 5)),
    "xarray": lambda stack, _: xr.DataArray(stack.T, dims=("row", "column", "sample")),
    "factors": lambda stack, _: [tuple(np.linalg.eigh(X)[::-1]) for X in stack],
    "files": as_files,
    "matlab stack": as_matlab_stack,
    "matlab cells": as_matlab_cells,
    "npy": as_npy,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_solutions_gives_the_same_store(form, tmp_path):
    stack, points = stack_and_points()
    od.import_snapshots(FORMS[form](stack, tmp_path), points, STRUCTURE, tmp_path / "s")
    found = od.open_snapshots(tmp_path / "s")
    assert relative([np.asarray(X) for X in found], stack) < 1e-13
    assert found.points.equals(points)


@pytest.mark.parametrize(
    ("build", "rank", "structure"),
    [
        (paper_problems.lyapunov, 8, (["1/mu", "1/mu^2"], ["1", "1/mu", "1/mu^2"])),
        (
            paper_problems.discrete_lyapunov,
            6,
            (["1", "mu1^2", "1/mu1^2", "mu2^2", "mu1*mu2", "mu2/mu1"], ["1", "mu1", "mu1^2"]),
        ),
        (
            paper_problems.coupled_lyapunov,
            8,
            (["1", "mu", "mu^2", "1/mu", "1/mu^2"], ["1", "mu", "mu^2", "1/mu", "1/mu^2"]),
        ),
        (paper_problems.riccati, 6, (["1/mu", "1/mu^2"], ["1/mu^2"], ["mu^2"])),
    ],
)
def test_solutions_alone_give_a_model_near_the_projection_error(build, rank, structure):
    problem = build(20)
    solved = od.solve_snapshots(problem, problem.parameters.sample(80, "random"))
    given = solved[:40]
    model = od.fit(od.import_snapshots(list(given), given.points, od.Structure(*structure)), rank)
    found = od.validate(model, solved[40:])
    assert found.error.mean() < 10 * found.projection_error.mean()
    assert (found.error_estimate >= found.error).mean() >= 0.95
    assert "residual" not in od.sweep(model, given.points)


def test_a_known_q_anchors_the_fit():
    solved = snapshots("lyapunov")
    M = case("lyapunov").parts["M"]
    source = {"1": M(0, 0), "b": M(0, 1) - M(0, 0)}
    imported = od.import_snapshots(list(solved), solved.points, STRUCTURE, M=source)
    ours, intrusive = od.fit(imported, 6), od.fit(solved, 6, method="opinf")
    assert ours.cross_validation.attrs["variant"] == "anchored at Q"
    assert ours.held_out_error == pytest.approx(intrusive.held_out_error, rel=0.2)
    with pytest.raises(od.InputError, match="needs the matrices"):
        od.fit(imported, 6, method="galerkin")


def test_a_wrong_structure_draws_a_warning():
    solved = snapshots("lyapunov")
    imported = od.import_snapshots(list(solved), solved.points, od.Structure(["a"], ["b"]))
    with pytest.warns(od.OpInfWarning, match="structure lists every coefficient"):
        od.fit(imported, 6)


def test_bad_imports_are_refused(tmp_path):
    stack, points = stack_and_points()
    with pytest.raises(od.InputError, match="3 solutions and 4 points"):
        od.import_snapshots(stack[:3], points, STRUCTURE)
    with pytest.raises(od.InputError, match="not symmetric"):
        od.import_snapshots(np.triu(stack), points, STRUCTURE)
    od.import_snapshots(stack, points, STRUCTURE, tmp_path / "s")
    with pytest.raises(od.InputError, match="another solution"):
        od.import_snapshots(2 * stack, points, STRUCTURE, tmp_path / "s")
    stack[2, 0, 0] = np.nan
    with pytest.warns(od.OpInfWarning, match="1 of 4 points failed"):
        assert len(od.import_snapshots(stack, points, STRUCTURE)) == 3

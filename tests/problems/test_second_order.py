"""Structures, against their first-order form in SciPy and against sums over their modes."""

import numpy as np
import pytest
import scipy.linalg as sl
import scipy.sparse as sp
from numpy.testing import assert_allclose

import opinf_dask as od
from opinf_dask.common.status import UNSTABLE
from opinf_dask.solvers.structures import Companion, solving
from workflows.field_problems import build, cantilever, dense

H2 = {"h": od.outputs.H2Norm()}


@pytest.fixture
def route(request, monkeypatch):
    """Both ways to a basis, on a structure that is small enough for SciPy."""
    if request.param == "krylov":
        monkeypatch.setattr(solving, "SMALL", 0)
        monkeypatch.setattr(solving, "LARGEST_COMPLETE", 0)


def chain(size=100, ground=1.0):
    """Uneven masses on springs, with a dashpot and gyroscopic forces."""
    rng = np.random.default_rng(2)
    stretch = sp.diags([1.0, -1], [0, -1], shape=(size, size)).tolil()
    stretch[0, 0] = ground
    K = (stretch.T @ sp.diags(rng.uniform(50, 100, size)) @ stretch).tocsr()
    M = sp.diags([0.1, 1.0, 0.1], [-1, 0, 1], shape=(size, size)) + sp.diags(
        rng.uniform(0, 1, size)
    )
    spin = sp.coo_array(([0.3, -0.3], ([20, 60], [60, 20])), (size, size))
    D = 0.3 * K + ground * (0.01 * M + spin + sp.diags(2.0 * (np.arange(size) == 40)))
    eye = np.eye(size)
    return {"M": M, "D": D, "K": K, "B": eye[:, [70]], "Cp": eye[[90]], "Cv": 0.5 * eye[[30]]}


def first_order(M, D, K, B, Cp, Cv):
    M, D, K = map(dense, (M, D, K))
    A = np.block([[0 * M, np.eye(len(M))], [-K, -D]])
    return A, sl.block_diag(np.eye(len(M)), M), np.vstack([0 * B, B]), np.hstack([Cp, Cv])


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    ("kind", "route"),
    [
        ("controllability", "all modes"),
        ("observability", "krylov"),
        ("lqr", "all modes"),
        ("kalman", "krylov"),
    ],
    indirect=["route"],
)
def test_each_equation_matches_its_first_order_form(kind):
    system = od.SecondOrder(**chain())
    A, E, B, C = first_order(**chain())
    F, G, inverse = np.linalg.solve(E, A), np.linalg.solve(E, B), np.linalg.inv(E)
    if kind == "controllability":
        problem = od.Lyapunov.controllability(system=system)
        truth = sl.solve_continuous_lyapunov(F, -G @ G.T)
    elif kind == "observability":
        problem = od.Lyapunov.observability(system=system)
        truth = inverse.T @ sl.solve_continuous_lyapunov(F.T, -C.T @ C) @ inverse
    else:
        # Newton's method from the open loop is several times faster here than SciPy's QZ.
        F, G, H = (F, G, C) if kind == "lqr" else (F.T, C.T, G.T)
        S, gain = 0.2 * H.T, 0 * G.T
        for _ in range(7):
            cost = H.T @ H + 2 * gain.T @ gain - S @ gain - gain.T @ S.T
            truth = sl.solve_continuous_lyapunov((F - G @ gain).T, -cost)
            gain = (G.T @ truth + S.T) / 2
        if kind == "lqr":
            problem, truth = od.Riccati(system=system, R=2.0, S=S), inverse.T @ truth @ inverse
        else:
            problem = od.Riccati.kalman(system=system, R=2.0, S=E @ S)
    X = problem.solve()
    assert X.method == "second-order projection"
    assert np.linalg.norm(X - truth) <= (X.error_estimate + 1e-11) * np.linalg.norm(truth)
    assert X.error_estimate < 1e-3


def test_the_cantilever_in_si_units():
    points = {"e": [0.8], "c": [100.0]}
    found = od.sweep(build(cantilever()), points, outputs=H2).compute()
    # This truth has seven digits.
    assert np.all(abs(found.h - 0.01021027) <= found.h_error + 5e-9)
    assert np.all(found.h_error < 1e-5 * found.h)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    ("role", "drag", "route"),
    [
        ("controllability", 0.2, "krylov"),
        ("controllability", 0, "all modes"),
        ("observability", 0.2, "all modes"),
    ],
    indirect=["route"],
)
def test_a_free_structure_has_a_gramian_unless_it_is_set_drifting(role, drag):
    free = chain(ground=0.0)
    M, K, eye = dense(free["M"]), dense(free["K"]), np.eye(100)
    B, C = eye[:, [70]] - eye[:, [10]], eye[[90]] - eye[[35]]
    ports = {"B": {"1": B, "a": eye[:, [5]]}, "Cp": {"1": C, "a": eye[[5]]}}
    system = od.SecondOrder(free["M"], drag * free["M"] + free["D"], free["K"], **ports)
    found = od.sweep(
        getattr(od.Lyapunov, role)(system=system), {"a": [0, 1e-4]}, outputs=H2
    ).compute()
    squares, modes = (part[..., 1:] for part in sl.eigh(K, M))
    A = np.block(
        [[np.zeros((99, 99)), np.eye(99)], [-np.diag(squares), -np.diag(drag + 0.3 * squares)]]
    )
    B = np.vstack([np.zeros((99, 1)), modes.T @ B])
    truth = np.sqrt(C @ modes @ sl.solve_continuous_lyapunov(A, -B @ B.T)[:99, :99] @ (C @ modes).T)
    assert abs(found.h[0] - truth.item()) <= found.h_error[0] + 1e-11 < 1e-3 * found.h[0]
    assert found.status.values.tolist() == [0, UNSTABLE]


@pytest.mark.parametrize("size", [100, 300])
def test_rigid_modes_do_not_set_the_units_of_a_free_structure(size):
    M, K = (sp.csr_array(chain(size, ground=0.0)[name]) for name in "MK")
    lowest = sl.eigh(K.toarray(), M.toarray())[0][1] ** 0.5
    assert Companion(M, 0 * M, K, True).lowest == pytest.approx(lowest, rel=0.5)


def test_a_structure_that_is_not_passive_is_judged_by_its_poles():
    parts = {
        name: m[:40, :40]
        for name, m in ((k, sp.csr_array(v)) for k, v in chain().items() if k in "MK")
    }
    system = od.SecondOrder(
        **parts
        | {
            "K": {"1": parts["K"], "-p": sp.eye(40)},
            "B": np.ones(40),
            "Cp": np.ones(40),
            "Cv": None,
            "D": 0.3 * parts["K"],
        }
    )
    found = od.sweep(od.Lyapunov.controllability(system=system), {"p": [0.0, 5.0]}, outputs=H2)
    assert found.status.values.tolist() == [0, UNSTABLE]


@pytest.mark.parametrize("role", ["controllability", "observability"])
def test_a_displacement_needs_only_the_slow_modes(role, tmp_path):
    problem = getattr(od.Lyapunov, role)(**cantilever(70)[1])
    od.train(problem, tol=1e-4, outputs=H2, matrix_tol=np.inf).save(tmp_path / "m")
    model, points = od.load_model(tmp_path / "m"), problem.parameters.sample(8, seed=1)
    assert (model.converged, model.cross_validation.attrs["variant"]) == (True, "displacements")
    assert model.rank <= 28
    found, truth = (od.sweep(source, points, H2).compute() for source in (model, problem))
    assert np.all(abs(found.h - truth.h) <= np.minimum(found.h_error, 1e-4 * truth.h))


def test_a_trained_structure_reopens_and_covers_its_errors(tmp_path):
    problem = build(cantilever(17))
    od.train(problem, tol=1e-3, outputs=H2, matrix_tol=np.inf).save(tmp_path / "m")
    points = problem.parameters.sample(4, seed=1)
    found, truth = (
        od.sweep(s, points, H2).compute() for s in (od.load_model(tmp_path / "m"), problem)
    )
    assert np.all(abs(found.h - truth.h) <= found.h_error)
    assert np.all(found.h_error < 1e-3 * truth.h)


def test_a_small_free_beam_with_and_without_drag():
    """The points share the rigid positions, and only the second has the rigid speeds too."""
    beam, eye = cantilever(8, clamped=False)[1]["system"], np.eye(18)
    bend = eye[0] - 2 * eye[8] + eye[16]
    system = od.SecondOrder(beam.M, {"1": beam.D["e"], "a": beam.M}, beam.K["e"], B=beam.B, Cp=bend)
    found = od.sweep(od.Lyapunov.observability(system=system), {"a": [0.5, 0.0]}, H2)
    squares, modes = (part[..., 2:] for part in sl.eigh(dense(beam.K["e"]), dense(beam.M)))
    gains, (i, j) = (bend @ modes) * (beam.B.T @ modes)[0], np.indices((16, 16))
    for drag, value in zip([0.5, 0.0], found.h.values, strict=True):
        k, d = squares, drag + 1e-5 * squares
        # The inner products of the oscillators' impulse responses.
        inner = (d[i] + d[j]) / ((k[i] - k[j]) ** 2 + (d[i] + d[j]) * (d[i] * k[j] + d[j] * k[i]))
        assert_allclose(value, np.sqrt(gains @ inner @ gains), rtol=1e-8)


def test_each_matrix_takes_any_form():
    ranges, truth = {"k": (1.0, 3.0), "c": (0.1, 1.0)}, (1 / (2 * 0.5 * 2.0)) ** 0.5
    systems = [
        od.SecondOrder([[4.0]], [["c"]], lambda k: [[k]], B=[1], Cp={"1": [[1.0]]}),
        lambda k, c: od.SecondOrder([[4.0]], [[c]], [[k]], B=[1], Cp=[1]),
        lambda: od.SecondOrder([[4.0]], [["c"]], [["k"]], B=[1], Cp=[1]),
    ]
    for system in systems:
        problem = od.Lyapunov.controllability(system=system, parameters=ranges)
        assert_allclose(od.sweep(problem, {"k": [2.0], "c": [0.5]}, outputs=H2).h, truth)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"K": np.eye(3)}, od.Lyapunov, r"K has shape \(3, 3\).*to match M"),
        ({"Cv": np.eye(2)}, od.Lyapunov, "Cp has 1 rows and Cv has 2"),
        ({"B": None}, od.Lyapunov, "B is missing"),
        ({}, od.DiscreteLyapunov, "continuous time"),
    ],
)
def test_bad_input_is_named(changes, kind, message):
    parts = dict.fromkeys("MDK", np.eye(2)) | {"B": [1, 0], "Cp": [0, 1]} | changes
    with pytest.raises(od.InputError, match=message):
        kind.controllability(system=od.SecondOrder(**parts))


@pytest.mark.filterwarnings("error")
def test_a_frame_counts_the_rounding_of_a_stiffness():
    problem, wanted = build(cantilever(40)), {"h2": od.outputs.H2Norm()}
    solved = od.solve_snapshots(problem, problem.parameters.sample(12))
    model, points = od.fit(solved, 80, method="frame"), problem.parameters.sample(12, seed=1)
    found, truth = (od.sweep(source, points, wanted).compute() for source in (model, problem))
    assert (abs(found.h2 - truth.h2) <= found.h2_error).all()
    assert (found.h2_error < 1e-6 * found.h2).all()
    rough = model.truncate(6).predict(e=1, c=1)
    rough.core[-1, -1] = -1e-4 * rough.core.max()  # as a model's error may leave it
    assert od.outputs.RMS()(rough) > 0

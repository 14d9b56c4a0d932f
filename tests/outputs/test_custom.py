"""The user's own functions: their errors, their NaN, and calls for whole blocks."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy import stats

import opinf_dask as od
from opinf_dask.outputs import Custom, Gain, H2Norm, Trace
from tests.support import label, model

A, B = {"1": [[0, 1], [0, -1]], "k": [[0, 0], [-1, 0]]}, np.array([[0.0], [2.0]])


def cauchy(n):
    return od.Lyapunov.controllability({"k": -np.diag(np.arange(1.0, n + 1))}, np.ones(n))


def by_cholesky(X):
    return 2 * np.log(np.linalg.cholesky(X).diagonal()).sum()


def test_a_function_of_rounding_noise_has_an_infinite_error():
    asked = {"logdet": lambda X: np.linalg.slogdet(X)[1], "zero": lambda X: X[0, 0] - 2 * X[1, 1]}
    found = od.sweep(cauchy(30), od.grid(k=[1.0]), asked)
    assert np.isinf(found.logdet_error)
    assert found.zero_error < 1e-12


def test_a_function_that_refuses_a_perturbed_solution_keeps_its_value():
    found = od.sweep(cauchy(11), od.grid(k=[1.0]), {"f": by_cholesky})
    i, j = np.indices((11, 11)) + 1
    truth = np.log(abs(i - j) + np.eye(11)).sum() - np.log(i + j).sum()
    assert abs(found.f - truth) <= found.f_error
    assert found.status == 0


@pytest.mark.filterwarnings("ignore::opinf_dask.OpInfWarning")
@pytest.mark.parametrize("output", [H2Norm(B=[[1]]), lambda X: np.sqrt(X[0, 0])])
@pytest.mark.parametrize("stored", [False, True])
def test_nan_is_flagged_and_the_other_outputs_keep_their_values(output, stored, tmp_path):
    asked, store = {"own": output, "trace": Trace()}, tmp_path / "s.zarr" if stored else None
    found = od.sweep(od.Lyapunov([["a"]], Q=[[1]]), od.grid(a=[-2, 0, 1]), asked, store)
    assert found.status.values.tolist() == [0, 4, 32]
    np.testing.assert_allclose(found.own, [0.5, np.nan, np.nan])
    np.testing.assert_allclose(found.trace, [0.25, np.nan, -0.5])


def test_gain_works_inside_a_custom_output():
    problem = od.Riccati(A, B=B, Q=np.eye(2), parameters={"k": (1, 2)})
    asked = {"own": lambda X: np.linalg.norm(Gain()(X))}
    P = scipy.linalg.solve_continuous_are(np.array([[0, 1], [-1.5, -1]]), B, np.eye(2), 1)
    for source in (problem, od.train(problem, tol=1e-6, method="galerkin")):
        found = od.sweep(source, od.grid(k=[1.5]), asked)
        assert abs(found.own - np.linalg.norm(B.T @ P)) <= found.own_error < 1e-4


def test_a_vectorized_function_gets_parameters_and_matrices_as_they_were_given():
    def balance(X, k, A, B, unused=3):
        assert X.shape == A.shape == (len(k), 2, 2)
        return (A @ X + X @ A.mT + B @ B.mT) + k[:, None, None]

    problem, output = (
        od.Lyapunov.controllability(A, B),
        Custom(balance, ["i", "j"], vectorized=True),
    )
    found = od.sweep(problem, od.grid(k=[-1, 1, 2]), {"f": output}).compute()
    assert found.f.dims == ("k", "i", "j")
    assert found.status.values.tolist() == [16, 0, 0]
    assert (abs(found.f - found.k) <= found.f_error)[1:].all()
    assert found.f_error.max() < 1e-12
    np.testing.assert_allclose(output(problem.solve(k=3)), np.full((2, 2), 3))


@pytest.mark.parametrize("arguments", [("coupled",), ("lyapunov", 120, "low-rank")], ids=label)
def test_a_vectorized_function_serves_every_model(arguments):
    asked = {"own": Custom(lambda X: np.einsum("...ii", X), vectorized=True), "trace": Trace()}
    found = od.sweep(model(*arguments), od.grid(a=[1.0, 1.3], b=[0.4]), asked)
    np.testing.assert_allclose(found.own.values, found.trace.values, rtol=1e-10)


@pytest.mark.parametrize(
    ("function", "message"), [(np.trace, "first axis"), (lambda X, m: X, "may name .*k")]
)
def test_a_wrong_vectorized_function_is_refused_at_once(function, message):
    with pytest.raises(od.InputError, match=message):
        od.sweep(
            od.Lyapunov.controllability(A, B), od.grid(k=[1]), Custom(function, vectorized=True)
        )


def test_statistics_count_the_samples_at_which_an_output_is_nan():
    problem, inputs = od.Lyapunov.controllability([["-k"]], [[1]]), {"k": stats.uniform(1, 1)}
    asked = {"own": lambda X: 1.0 if X[0, 0] > 1 / 3 else np.nan, "trace": Trace()}
    with pytest.warns(od.OpInfWarning, match="'own' failed"):
        found = od.propagate(problem, inputs, asked, 256)
    assert (found.failed, found.trace.attrs["samples"]) == (128, 256)


def test_exceedance_warns_where_a_plain_equation_is_unstable():
    problem, inputs = od.Lyapunov([["a"]], Q=[[1]]), {"a": stats.uniform(-2, 3)}
    with pytest.warns(od.OpInfWarning, match="unstable at (8.) of the 256"):
        od.exceedance(problem, inputs, Trace(), 1.0, samples=256)


def test_a_function_of_a_low_rank_solution_admits_what_was_cut_off():
    A = sp.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=(80, 80))
    asked, point = {"far": lambda X: X[14, 14]}, od.grid(k=[1.0])
    problem = od.Lyapunov.controllability({"k": A}, np.eye(80, 1), solver="low-rank")
    found = od.sweep(problem, point, asked)
    with mpmath.workdps(30):
        angles = [mpmath.pi * k / 81 for k in range(1, 81)]
        modes = [
            (mpmath.sin(t) * mpmath.sin(15 * t) * 2 / 81, 3 - 2 * mpmath.cos(t)) for t in angles
        ]
        truth = float(mpmath.fsum(a * b / (p + q) for a, p in modes for b, q in modes))
    assert abs(found.far - truth) <= found.far_error < 1e-11


def test_only_a_vectorized_function_may_need_further_arguments():
    with pytest.raises(od.InputError, match=r"takes \(X, k\).*X.point.*vectorized=True"):
        od.sweep(cauchy(2), od.grid(k=[1.0]), {"y": lambda X, k: k * X[0, 0]})
    # An argument with a default keeps it, even if a parameter has its name.
    result = od.sweep(cauchy(2), od.grid(k=[1.0]), {"y": lambda X, k=3: k * X[0, 0]})
    assert result.y.values == pytest.approx([1.5])

"""Every solver, reached as a user reaches it, in units that span twelve decades."""

import numpy as np
import pytest
import scipy.sparse as sp

import opinf_dask as od
from tests.solvers.batched.cases import KINDS, by_scipy, entry_sizes

WAYS = ["dense", "low-rank", "sweep"]
CLASSES = dict(
    zip(KINDS, ["Lyapunov", "DiscreteLyapunov", "Riccati", "DiscreteRiccati"], strict=True)
)


def solved(make, way, **keywords):
    keywords["A"] = {"p": keywords["A"]}
    if way != "sweep":
        return np.asarray(make(**keywords, solver=way).solve(p=1))
    return od.sweep(make(**keywords), od.grid(p=[1.0]), {"X": od.outputs.Matrix()}).X.values[0]


def band(n, *entries):
    return sp.diags_array(entries, offsets=[-1, 0, 1], shape=(n, n)).toarray()


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_flow_that_a_lumped_state_feeds(kind, way, mass):
    n, rng = 120, np.random.default_rng(0)
    A, M = band(n, 1.2, -2.3, 0.8), rng.standard_normal((3, n))
    A[1, 0] = 0
    if "discrete" in kind:
        A = 0.2 * A + 0.46 * np.eye(n)
        A[0, 0] = 0  # singular
    plain = {"A": A} | ({"E": band(n, 0.2, 1, 0.1)} if mass else {})
    if "riccati" in kind:
        plain |= {"B": rng.standard_normal((n, 2)), "R": np.array([[2, 0.5], [0.5, 1]])}
        plain["S"] = M.T @ [[0.3, 0], [0.1, -0.2], [0, 0.3]]
    d, u = 10 ** rng.uniform(-6, 6, (n, 1)), np.array([[1e-5], [1e4]])
    r = 10 ** rng.uniform(-6, 6, (n, 1)) if mass else 1 / d
    sides = {"A": (r, d), "E": (r, d), "B": (r, u), "S": (d, u), "R": (u, u)}
    given = {name: sides[name][0] * matrix * sides[name][1].T for name, matrix in plain.items()}
    X = solved(getattr(od, CLASSES[kind]), way, **given, M=M * d.T)
    truth = by_scipy(kind, **plain, Q=M.T @ M)
    assert (abs(X * r * r.T - truth) < 1e-9 * entry_sizes(truth)).all()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("rate", [1e-12, 1e16, 1e30])
def test_a_decay_chain_is_not_singular(rate, way):
    X = solved(od.Lyapunov.controllability, way, A=[[-rate, 0], [rate, -1]], B=[[1], [0]])
    truth = np.array([[1 + 1 / rate, 1], [1, rate]]) / (2 + 2 * rate)
    # A low-rank solution drops a correlation that is below its tolerance.
    assert (abs(X - truth) < 1e-11 * (entry_sizes(truth) if way == "low-rank" else truth)).all()


@pytest.mark.parametrize("kernel", ["numpy", "numba"])
def test_a_fast_state_does_not_swell_the_error_of_a_slow_one(kernel, monkeypatch):
    pytest.importorskip(kernel)
    monkeypatch.setenv("OPINF_DASK_KERNEL", kernel)
    chain = od.Lyapunov.controllability(A=[["-r", 0], ["r", -1]], B=[[1], [0]])
    ds = od.sweep(chain, od.grid(r=[1e8, 1e16, 1e30]), {"y": od.outputs.Entry(1, 1)}).compute()
    assert (abs(ds.y - 0.5 / (1 + 1 / ds.r)) <= ds.y_error).all()
    assert (ds.y_error < 1e-13).all()

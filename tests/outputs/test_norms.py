"""H₂ norms that do not exist, or that were asked for with the wrong matrix."""

import numpy as np
import pytest

import opinf_dask as od
from opinf_dask.outputs import H2Norm


@pytest.mark.filterwarnings("ignore::opinf_dask.OpInfWarning")
def test_an_unstable_system_has_none_though_its_square_is_positive():
    problem = od.DiscreteLyapunov([["a", 0], [0, 0.9]], Q=np.eye(2))
    found = od.sweep(problem, od.grid(a=[0.5, 2]), {"h": H2Norm(B=np.ones(2))})
    np.testing.assert_allclose(found.h, [np.sqrt(1 / 0.75 + 1 / 0.19), np.nan])


@pytest.mark.filterwarnings("error")
def test_the_gramians_own_c_draws_a_warning():
    X = od.Lyapunov.observability([[0, 1], [-2, -0.5]], [[1, 0]]).solve()
    assert H2Norm([[0, 1]])(X) == pytest.approx(np.sqrt(0.5))
    with pytest.warns(od.OpInfWarning, match=r"use H2Norm\(B=B\)"):
        H2Norm([[1, 0]])(X)

import pytest


@pytest.fixture(autouse=True, params=["numpy", "numba"])
def kernel(request, monkeypatch):
    """Every test runs on the compiled solvers and on their NumPy twins."""
    if request.param == "numba":
        pytest.importorskip("numba")
    monkeypatch.setenv("OPINF_DASK_KERNEL", request.param)
    return request.param

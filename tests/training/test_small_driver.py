"""On worker processes, the driver never holds a large problem's frame."""

import contextlib
import gc
import tracemalloc

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client
from distributed.utils import has_keyword

import opinf_dask as od
from opinf_dask.models.stability.checks import DIRECTIONS, leading_directions
from opinf_dask.storage import tall

N = tall.FEWEST_ROWS


def problem():
    """A ladder whose states have units over four decades, so that it is balanced too."""
    units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-2, 2, N))
    T = sp.diags_array([1.2, -2.0, 0.8], offsets=[-1, 0, 1], shape=(N, N))
    A = {"k": units @ T @ units.power(-1), "h": -sp.eye_array(N)}
    B = units @ np.sin(np.arange(N) ** 1.5)
    return od.Lyapunov.controllability(A, B, parameters={"k": (0.5, 1), "h": (1, 2)})


@contextlib.contextmanager
def workers():
    """The scheduler is in this process, and what it keeps of tasks would keep frames alive."""
    with (
        dask.config.set({"distributed.admin.low-level-log-length": 0}),
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None),
    ):
        yield
    has_keyword.cache_clear()  # it holds the closed scheduler's methods


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "frame"])
def test_the_frame_stays_on_the_workers(method, tmp_path, monkeypatch):
    posed, wanted = problem(), {"t": od.outputs.Trace(), "e": od.outputs.Entry(5, 5)}
    points = posed.parameters.sample(3)
    with workers(), monkeypatch.context() as patch:
        patch.setattr(tall.Tall, "load", lambda *_, **__: pytest.fail("loaded on the driver"))
        model = od.train(posed, 1e-3, tmp_path / "s.zarr", method=method, outputs=wanted)
        assert isinstance(model.basis.encoding.frame, tall.Tall)
        found = od.sweep(model, points).compute()
        test = od.solve_snapshots(posed, points)
        assert od.validate(model, test).error.max() <= 1e-3
        model.truncate(model.rank - 1).save(tmp_path / "smaller.zarr")
        model.save(tmp_path / "m.zarr")
    np.testing.assert_allclose(found.t, [X.trace() for X in test], rtol=1e-3)
    # Without the workers, it still answers.
    for own in (model, od.load_model(tmp_path / "m.zarr")):
        np.testing.assert_allclose(od.sweep(own, points).e, found.e, rtol=1e-9)
        assert own.predict(k=1, h=1).trace() == pytest.approx(posed.solve(k=1, h=1).trace(), 1e-3)
    del model, own, found, test
    gc.collect()
    assert not list(tmp_path.glob(".opinf-frame-*"))


def test_the_leading_directions_take_little_memory_and_keep_none():
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.standard_normal((N, 6)))[0] for _ in range(3)]
    tracemalloc.start()
    try:
        found = leading_directions((np.diag(np.logspace(0, -8, 6)), V) for V in factors)
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found.T @ found, np.eye(DIRECTIONS), atol=1e-13)
    for V in factors:
        assert np.linalg.norm(V - found @ (found.T @ V)) < 1e-6
    # The sketch is four times the result, and is traced twice while it is being moved.
    assert kept < 1.1 * found.nbytes
    assert peak < 9 * found.nbytes

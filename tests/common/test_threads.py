"""BLAS runs on one thread inside tasks, whichever threads start and end them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import opinf_dask as od
from opinf_dask.common.threads import serial_blas
from tests.clusters.support import blas_threads


@pytest.fixture(autouse=True)
def _two_blas_threads():
    with threadpool_limits(2, user_api="blas"):
        assert blas_threads() == {2}
        yield


def test_the_limit_holds_until_the_last_thread_leaves():
    limit = serial_blas()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(limit.__enter__).result()
        second.submit(limit.__enter__).result()
        first.submit(limit.__exit__).result()
        inside = second.submit(blas_threads).result()
        second.submit(limit.__exit__).result()
        assert (inside, blas_threads()) == ({1}, {2})
        with threadpool_limits(1):
            assert blas_threads() == {1}


def test_the_tasks_of_a_sweep_use_one_thread():
    problem = od.Lyapunov(A=[["-k"]], Q=[[1]])
    threads = {"threads": lambda X: float(max(blas_threads()))}
    found = od.sweep(problem, od.grid(k=np.arange(1.0, 5)), threads).threads
    assert found.values.tolist() == [1] * 4
    assert blas_threads() == {2}

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import opinf_dask as od
from opinf_dask.errors import silenced


def test_a_warning_is_silent_until_the_last_of_overlapping_blocks_ends():
    with warnings.catch_warnings(action="error"):
        first, second = silenced("harmless"), silenced("harmless")
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        warnings.warn("harmless thing", stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("another thing", stacklevel=1)
        second.__exit__(None, None, None)
        with pytest.raises(UserWarning):
            warnings.warn("harmless thing", stacklevel=1)


def test_overlapping_sweeps_leave_the_users_warnings_on():
    problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})
    inside, leave = ([threading.Event() for _ in range(2)] for _ in range(2))

    def sweep(i):
        def trace(X):
            inside[i].set()
            assert leave[i].wait(60)
            return X.trace()

        # The sweep calls the function once, for its shape.
        od.sweep(problem, od.grid(k=[1, 2]), {"t": od.outputs.Custom(trace)})

    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(2) as pool:
        running = []
        for i in range(2):
            running.append(pool.submit(sweep, i))
            assert inside[i].wait(60)
        for i in range(2):
            leave[i].set()
            running[i].result()
        with pytest.raises(RuntimeWarning):
            warnings.warn("overflow", RuntimeWarning, stacklevel=1)

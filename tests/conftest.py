from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """BLAS threads that share cores with other tests slow each other many times over."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS)

    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark matrices, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the public benchmark matrices are not in ../shared/data")
    return DATA

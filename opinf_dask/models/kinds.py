"""The kinds of model, by the method that each stands for."""

from __future__ import annotations

from opinf_dask.errors import InputError
from opinf_dask.models.exact import ExactModel
from opinf_dask.models.frames.model import FrameModel
from opinf_dask.models.modal.model import ModalModel
from opinf_dask.models.model import Model
from opinf_dask.models.polynomial.model import PolynomialModel
from opinf_dask.models.storage import Stored, read_model
from opinf_dask.problems.problem import Problem
from opinf_dask.storage.stores import StoreLike

_CLASSES: tuple[type[Model], ...] = (ModalModel, FrameModel, PolynomialModel, ExactModel)
KINDS = {method: kind for kind in _CLASSES for method in kind.methods}


def as_model(given: object) -> Model:
    """A model as it is, or a problem as the model that solves each point exactly."""
    if isinstance(given, Problem):
        return ExactModel.of(given)
    if not isinstance(given, Model):
        raise InputError(
            "model must come from fit, train or load_model, or be a problem such as "
            f"Lyapunov(...), but is a {type(given).__name__}."
        )
    return given


def load_model(store: StoreLike, *, coefficients: object = None) -> Model:
    """Load a saved model. It needs neither the snapshots nor the matrices.

    Parameters
    ----------
    store
        A path or an fsspec URL.
    coefficients
        The Python functions that the problem had as coefficients or matrices, in any order.

    Raises
    ------
    StoreError
        If the store is unfinished or damaged.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> _ = od.train(problem, method="exact").save("model.zarr")
    >>> round(float(od.load_model("model.zarr").predict(k=2).trace()), 6)
    0.5
    """
    return _restore(read_model(store, coefficients))


def _restore(stored: Stored) -> Model:
    if (method := stored.shared["method"]) not in KINDS:
        raise InputError(
            f"The store holds a model of the method {method!r}, and this release knows only "
            f"{', '.join(KINDS)}. Upgrade opinf-dask to load it."
        )
    if stored.source is not None:
        stored.shared["emulated"] = _restore(stored.source)
    return KINDS[method].restore(stored)

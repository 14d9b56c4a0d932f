"""A trained model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from opinf_dask.bases.basis import Basis
from opinf_dask.common.arrays import Array
from opinf_dask.common.display import Described
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import OpInfWarning, SolverError
from opinf_dask.models.fitting.cross_validation import CrossValidation, Fit
from opinf_dask.models.fitting.data import TrainingData
from opinf_dask.models.fitting.diagnostics import rank_diagnostics
from opinf_dask.models.fitting.estimate import shrink_factor
from opinf_dask.models.fitting.inference import WEIGHTS
from opinf_dask.models.surrogate import OUTSIDE, SINGULAR, Surrogate
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.encoding import Encoding
from opinf_dask.storage.stores import StoreLike


@dataclass(frozen=True, eq=False)
class Selection:
    """Which fit was taken and why, with its held-out errors. See `Fit` for the fields."""

    method: str
    reason: str
    variant: str
    weight: float
    errors: Array
    projection_errors: Array
    search: Mapping[str, Array]

    @classmethod
    def of(cls, validation: CrossValidation, fit: Fit, reason: str) -> Selection:
        """The record of a fit."""
        floor = validation.projection_errors(fit.operators.rank)
        return cls(fit.method, reason, fit.variant, fit.weight, fit.errors, floor, fit.search)


@dataclass(frozen=True, eq=False)
class Lineage:
    """The equation behind a model.

    Attributes
    ----------
    problem, snapshots
        Their fingerprints.
    feedback
        B, R and E of a Riccati equation, from which `outputs.Gain` works.
    """

    equation: str
    problem: str
    snapshots: str
    feedback: Mapping[str, Affine]


@dataclass(frozen=True, eq=False, repr=False)
class Model(Described):
    """A small equation that stands in for a large one. `fit` and `train` make one.

    Attributes
    ----------
    basis
        The modes, and the singular values of the snapshots.
    history
        From `train`: a Dataset with an entry per round. Otherwise None.
    """

    basis: Basis
    surrogate: Surrogate
    data: TrainingData
    selection: Selection
    lineage: Lineage
    history: xr.Dataset | None = None

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self.basis.rank

    @property
    def method(self) -> str:
        """``"opinf"``, ``"opinf-plain"``, ``"galerkin"`` or ``"least-squares"``."""
        return self.selection.method

    @property
    def parameters(self) -> Parameters:
        """The parameters by name, with the ranges that training covered."""
        return self.data.domain

    @property
    def encoding(self) -> Encoding:
        """How a vector of the basis stands for a matrix."""
        assert self.basis.encoding is not None
        return self.basis.encoding

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of X."""
        return self.encoding.shape

    @property
    def held_out_error(self) -> float:
        """The mean relative error at snapshots that were left out of the basis and the fit."""
        return float(self.selection.errors.mean())

    @property
    def projection_error(self) -> float:
        """The mean error of projecting those snapshots on the basis, which no fit can beat."""
        return float(self.selection.projection_errors.mean())

    @property
    def converged(self) -> bool | None:
        """Whether `train` reached and confirmed its tolerance. None for any other model."""
        return None if self.history is None else bool(self.history.attrs["converged"])

    @property
    def cross_validation(self) -> xr.Dataset:
        """The held-out ``error`` and ``projection_error`` by training point, and the ``search``.

        ``search`` is the mean held-out error by ``variant`` of the regression and its ``weight``.
        The attributes say what was chosen, and why.
        """
        chosen = self.selection
        search = np.array(list(chosen.search.values())).reshape(-1, len(WEIGHTS))
        variables = {
            "error": ("sample", chosen.errors, {"long_name": "held-out relative error"}),
            "projection_error": (
                "sample",
                chosen.projection_errors,
                {"long_name": "held-out relative projection error"},
            ),
            "search": (("variant", "weight"), search, {"long_name": "mean held-out error"}),
        }
        labels = {"variant": np.array(list(chosen.search), dtype=object), "weight": WEIGHTS}
        points = self.parameters.dataset(self.data.table).data_vars
        coords = {f"{n}_" if n in (*variables, *labels) else n: v for n, v in points.items()}
        attrs = {name: getattr(chosen, name) for name in ("method", "reason", "variant", "weight")}
        return xr.Dataset(variables, coords | labels, attrs)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The ranks of the coefficient matrices and of the data matrix, beside their widths."""
        return rank_diagnostics(self.data, self.rank)

    def predict(self, /, **point: float) -> Solution:
        """The solution at one point. X, its residual and its error estimate are formed on demand.

        Warns outside the trained domain.

        Raises
        ------
        SolverError
            If the reduced equation is singular there, or Newton's method does not converge.
        """
        surrogate, domain = self.surrogate, self.data.domain
        row = domain.row(point)
        state = surrogate.solve(row)
        if status := state.status[0]:
            self._object(int(status), row)
        x, encoding = state.x[0], self.encoding
        known = surrogate.residual_factor is not None
        return Solution(
            lambda: encoding.core(self.basis.modes @ x),
            encoding.frame,
            point=dict(zip(domain, row.tolist(), strict=True)),
            method=self.selection.method,
            residual=(lambda: float(surrogate.residual(state)[0])) if known else None,
            error_estimate=lambda: float(surrogate.estimate(state)[0]),
            coefficients=x,
        )

    def _object(self, status: int, row: Array) -> None:
        place = self.parameters.label(row)
        outside = f"{place} is outside the trained domain ({self.parameters!r})"
        if status == OUTSIDE:
            warnings.warn(
                f"{outside}, or off the line or curve that the training points lie on. "
                "The result may be far off; train on points that cover it.",
                OpInfWarning,
                stacklevel=3,
            )
            return
        cause = "is singular or undefined" if status & SINGULAR else "did not converge"
        where = f" {outside}." if status & OUTSIDE else ""
        raise SolverError(
            f"The reduced equation {cause} at {place}.{where} "
            "Check the point with problem.solve, and train on points near it."
        )

    def truncate(self, rank: int) -> Model:
        """The model on the leading `rank` modes, with its operators and its estimate fitted anew.

        It needs neither the snapshots nor the matrices. A tolerance that `train` confirmed does not
        carry over.
        """
        basis = self.basis.truncate(rank)
        if basis.rank == self.rank:
            return self
        with serial_blas():
            validation = CrossValidation(self.data)
            fit = validation.fit(self.method, basis.rank)
            surrogate = Surrogate.calibrated(validation, fit)
        if (factor := self.surrogate.residual_factor) is not None:
            factor = shrink_factor(factor, self.data.theta, self.rank, basis.rank)
        selection = Selection.of(validation, fit, f"truncated from rank {self.rank}")
        surrogate = replace(surrogate, residual_factor=factor)
        return Model(basis, surrogate, self.data, selection, self.lineage)

    def save(self, store: StoreLike, *, overwrite: bool = False) -> None:
        """Write the model to a Zarr store, for `load_model`.

        A store that holds another model is refused unless `overwrite`. Anything else always is.
        """
        from opinf_dask.models.storage import save_model

        save_model(self, store, overwrite)

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = {
            "equation": self.lineage.equation,
            "size": f"{' × '.join(map(str, self.shape))}, reduced to rank {self.rank}",
            "method": f"{self.method} ({self.selection.reason})",
            "basis": f"{self.basis.kind}, from {len(self.data.table)} snapshots",
            "trained on": repr(self.parameters),
            "held-out error": (
                f"{self.held_out_error:.1e} mean, {self.selection.errors.max():.1e} largest; "
                f"projection error {self.projection_error:.1e} mean"
            ),
        }
        if self.history is not None:
            verdict = "converged" if self.converged else "NOT CONVERGED"
            attrs = self.history.attrs
            facts["tolerance"] = f"{attrs['tol']:.1e}, {verdict}: error {attrs['error']:.1e}"
        return "Model", facts

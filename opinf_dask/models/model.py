"""What every kind of model offers, to users and to the rest of the package."""

from __future__ import annotations

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from opinf_dask._version import __version__
from opinf_dask.bases.basis import Basis
from opinf_dask.common.arrays import Array, Json
from opinf_dask.common.display import Described
from opinf_dask.common.status import NOT_CONVERGED, OUTSIDE, SINGULAR, UNSTABLE
from opinf_dask.errors import Cause, warn
from opinf_dask.models.checked import is_rejected
from opinf_dask.models.interface import Answers, OnlineSolver, OutputFunctional
from opinf_dask.models.storage import Arrays, Lineage, Stored, save_model
from opinf_dask.outputs.base import Output, in_real_terms
from opinf_dask.outputs.span import Decoder, Subject
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.problem import Problem
from opinf_dask.problems.solution import Solution
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.storage.stores import StoreLike

#: The key of the projection errors among those of `Model.errors_by_rank`.
PROJECTION = "projection error"


class Comparison(NamedTuple):
    """Relative Frobenius errors against snapshots. NaN where the model has no value."""

    error: Array
    #: In the balanced states.
    balanced: Array
    #: Of the best that the model's basis or frame could give.
    projection: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Described, ABC):
    """What stands in for an equation in sweeps and statistics. `fit` and `train` make one.

    Attributes
    ----------
    method, reason
        How it answers a point, and why that was chosen.
    outputs
        Those that it was trained for, by name. `sweep` gives them unless asked for others.
    history
        From `train`: a Dataset with an entry per round. Otherwise None.
    problem
        The equation. None for imported solutions, and for a model of format version 1.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> model = od.train(problem, tol=1e-6)
    >>> model.converged, round(float(model.predict(k=2).trace()), 4)
    (True, 0.5)
    """

    method: str
    reason: str
    lineage: Lineage
    problem: Problem | None
    outputs: Mapping[str, Output] = field(default_factory=dict)
    history: xr.Dataset | None = None
    #: The outputs that were functions, and so were not saved.
    forgotten: tuple[str, ...] = ()

    # What a kind of model supplies.

    #: The values that its `method` can have, each with its name in words.
    methods: ClassVar[Mapping[str, str]]

    @property
    @abstractmethod
    def solver(self) -> OnlineSolver:
        """The part that goes to the workers."""

    @abstractmethod
    def _functional(self, output: Output) -> OutputFunctional: ...

    @abstractmethod
    def _solution(self, answers: Answers) -> Solution:
        """X at the one point of `answers`, which has a value."""

    @abstractmethod
    def compare(self, snapshots: Snapshots, answers: Answers) -> Comparison:
        """The errors of its answers at the points of some snapshots."""

    @abstractmethod
    def _contents(self) -> tuple[Json, Arrays, Sequence[Coefficient]]:
        """Plain values and arrays from which `restore` rebuilds it, and their coefficients."""

    @classmethod
    @abstractmethod
    def restore(cls, stored: Stored) -> Self:
        """The inverse of `_contents`. ``stored.shared`` holds the keywords of this base class."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of X."""

    @property
    @abstractmethod
    def rank(self) -> int:
        """The number of modes, or the size of the equation that is solved at each point."""

    @property
    @abstractmethod
    def basis(self) -> Basis:
        """The modes, and the singular values of the snapshots."""

    @property
    @abstractmethod
    def table(self) -> Array:
        """The points that it was trained on, one a row. There may be none."""

    @property
    @abstractmethod
    def cross_validation(self) -> xr.Dataset:
        """The held-out ``error`` and ``projection_error`` along ``sample``.

        For Operator Inference, ``search`` is the mean held-out error by ``variant`` of the
        regression and its ``weight``. The attributes say what was chosen, and why. Where ``error``
        has the attribute ``failure``, a prediction that failed counts as that much.
        """

    @abstractmethod
    def truncate(self, rank: int) -> Model:
        """The model of a lower rank, with its estimate calibrated anew.

        It needs no snapshots. A tolerance that `train` confirmed does not carry over.
        """

    @property
    def diagnostics(self) -> dict[str, float]:
        """The ranks of the coefficient matrices and of the data matrix, beside their widths."""
        return {"snapshots": len(self.table)}

    @property
    def _choices(self) -> list[Json]:
        """What, beside the snapshots, decides the model."""
        return [self.rank, self.method]

    # What a kind of model may supply, for statistics, plots and the report.

    @property
    def decoder(self) -> Decoder | None:
        """What coordinates stand for, if X is linear in them. With None, statistics form each X."""
        return None

    @property
    def source(self) -> Model:
        """The model that it emulates, or else itself."""
        return self

    @property
    def form(self) -> str:
        """How it holds a solution, in words."""
        if self.decoder is not None and (frame := self.decoder.encoding.frame) is not None:
            return f"low-rank, in a shared frame of {frame.shape[1]} columns"
        return "dense" if self.decoder is not None or self.problem is None else self.problem.layout

    @property
    def caveats(self) -> dict[str, str]:
        """Weaknesses that its errors do not show: a headline for each, and what it means."""
        return {}

    @property
    def rivals(self) -> tuple[str, ...]:
        """The methods that `errors_by_rank` takes."""
        return (self.method,)

    def errors_by_rank(
        self, ranks: Sequence[int], methods: Sequence[str], test: Snapshots | None = None
    ) -> dict[str, list[float]]:
        """The mean error at each rank, by method and under `PROJECTION`. Held out, or on `test`."""
        pairs = []
        for small in map(self.truncate, ranks):
            if test is None:
                pairs.append((small.held_out_error, small.projection_error))
            else:
                found = small.compare(test, small.solver.answer(self.table_of(test)))
                pairs.append((_mean(np.fmin(found.error, 10.0)), _mean(found.projection)))
        return {self.method: [own for own, _ in pairs], PROJECTION: [least for _, least in pairs]}

    # What follows from that.

    @property
    def method_name(self) -> str:
        """The method in words."""
        return self.methods[self.method]

    @property
    def trained(self) -> bool:
        """Whether it learnt from snapshots, and so holds only within its ranges."""
        return len(self.table) > 0

    def table_of(self, snapshots: Snapshots) -> Array:
        """The points of some snapshots, with the columns in the order of its own parameters."""
        symbols = snapshots.parameters.symbols
        return snapshots.table[:, [symbols.index(symbol) for symbol in self.parameters.symbols]]

    @property
    def parameters(self) -> Parameters:
        """The parameters by name, with the ranges that training covered."""
        return self.solver.parameters

    @property
    def subject(self) -> Subject:
        """What outputs may know of the equation."""
        return Subject(self.shape, self.parameters, self.problem, self.lineage.feedback)

    @property
    def equation(self) -> str:
        """The equation, as the user posed it where that is known."""
        return self.lineage.equation if self.problem is None else self.problem.posed

    @property
    def held_out_error(self) -> float:
        """The mean relative error at snapshots that were left out of the basis and the fit."""
        return _mean(self.cross_validation["error"].values)

    @property
    def projection_error(self) -> float:
        """The mean error of projecting those snapshots on the basis, which no fit can beat."""
        return _mean(self.cross_validation["projection_error"].values)

    @property
    def converged(self) -> bool | None:
        """Whether `train` reached and confirmed its tolerance. None for any other model."""
        return None if self.history is None else bool(self.history.attrs["converged"])

    @property
    def matrix_tol(self) -> float | None:
        """The tolerance that `train` held X to. None for any other model."""
        attrs = {} if self.history is None else self.history.attrs
        return attrs.get("matrix_tol", attrs.get("tol"))

    @property
    def fingerprint(self) -> str:
        """A hash of what it was made from. Unlike its numbers, this is free of rounding."""
        text = json.dumps([self.lineage.snapshots, self._choices, self.parameters.to_json()])
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def provenance(self) -> dict[str, str | float]:
        """Attributes that say where results come from, in types that netCDF can hold."""
        attrs: dict[str, str | float] = {
            "source": f"opinf-dask {__version__}",
            "equation": self.equation,
            "method": self.method,
            "rank": self.rank,
            "snapshots": len(self.table),
            "held_out_error": self.held_out_error,
            "trained_domain": repr(self.parameters),
            "model_hash": self.fingerprint,
        }
        if self.problem is not None and self.problem.discrete:
            attrs["time_domain"] = "discrete"
        if self.history is not None:
            attrs |= {"tol": self.history.attrs["tol"], "converged": int(bool(self.converged))}
        return attrs

    def near(self, table: Array) -> Self:
        """The model that tries these points first, where an output needs a sample solution."""
        return self

    def functional(self, output: Output) -> OutputFunctional:
        """Reduce an output once, for any number of points."""
        functional = self._functional(output)
        attrs = {"long_name": output.long_name or output._label}
        attrs |= {} if output.units is None else {"units": output.units}
        dims, labels = functional.evaluator.dims, functional.evaluator.labels
        real, subject = in_real_terms(output, self.subject)
        grows = real._grows(subject)
        return replace(functional, dims=dims, labels=labels, attrs=attrs, grows=grows)

    def predict(self, /, **point: float) -> Solution:
        """The solution at one point. X, its residual and its error estimate are formed on demand.

        Warns outside the trained domain. Where a matrix function is not what training took it for,
        it warns and solves the equation itself.

        Raises
        ------
        SolverError
            Where a sweep flags the point as having no value: the equation is singular there, or
            Newton's method does not converge. It is an `UnstableError` for the flag 16.
        """
        answers = self.solver.answer((row := self.parameters.row(point))[None])
        if status := answers.status[0]:
            if self.problem and status == NOT_CONVERGED and is_rejected(self.solver, row):
                return self.problem.solve(**point)
            self._object(int(status), answers.table[0])
        return self._solution(answers)

    def _labelled(self, answers: Answers) -> dict[str, Json]:
        """The keywords of the `Solution` at the one point of `answers`."""
        known = self.solver.knows_residual
        return {
            "point": dict(zip(self.parameters, answers.table[0].tolist(), strict=True)),
            "method": self.method,
            "problem": self.problem,
            "residual": (lambda: float(answers.residual()[0])) if known else None,
            "error_estimate": lambda: float(answers.estimate()[0]),
        }

    def _object(self, status: int, row: Array) -> None:
        place = self.parameters.label(row)
        outside = f"{place} is outside the trained domain ({self.parameters!r})"
        if status == OUTSIDE:
            warn(
                f"{outside}, or off the line or curve that the training points lie on. "
                "The result may be far off; train on points that cover it."
            )
            return
        if status & UNSTABLE and self.problem is not None and self.problem.quadratic:
            raise Cause.NOT_STABILIZABLE.error(
                f"No solution stabilizes the loop at {place}. problem.solve there says why."
            )
        if status & UNSTABLE:
            raise Cause.UNSTABLE.error(
                f"The system is not stable at {place}, so its Gramian or covariance does not exist."
            )
        cause = Cause.SINGULAR if status & SINGULAR else Cause.NOT_CONVERGED
        failure = "is singular or undefined" if status & SINGULAR else "did not converge"
        where = f" {outside}." if status & OUTSIDE else ""
        raise cause.error(
            f"The reduced equation {failure} at {place}.{where} "
            "Check the point with problem.solve, and train on points near it."
        )

    def save(self, store: StoreLike, *, overwrite: bool = False) -> None:
        """Write the model to a Zarr store, for `load_model`.

        A store that holds another model is refused unless `overwrite`. Anything else always is.
        """
        summary = {name: self.provenance[name] for name in ("rank", "held_out_error")}
        save_model(self._stored(), self.fingerprint, summary, store, overwrite)

    def _stored(self) -> Stored:
        shared = {name: getattr(self, name) for name in Stored.SHARED}
        return Stored(shared, self.parameters, self.table, *self._contents())

    def _facts(self) -> tuple[str, dict[str, str]]:
        size, errors = " × ".join(map(str, self.shape)), self.cross_validation["error"].values
        facts = {
            "equation": self.equation,
            "size": size + (f", reduced to rank {self.rank}" if len(self.table) else ""),
            "method": f"{self.method} ({self.reason})",
        }
        if len(self.table):
            facts["trained on"] = f"{len(self.table)} snapshots over {self.parameters!r}"
            facts["held-out error"] = (
                f"{self.held_out_error:.1e} mean, {errors.max():.1e} largest; "
                f"projection error {self.projection_error:.1e} mean"
            )
        if self.outputs:
            facts["outputs"] = ", ".join(self.outputs)
        if self.history is not None:
            verdict = "converged" if self.converged else "NOT CONVERGED"
            attrs = self.history.attrs
            facts["tolerance"] = f"{attrs['tol']:.1e}, {verdict}: error {attrs['error']:.1e}"
            if share := attrs.get("unstable_share"):
                facts["unstable"] = f"about {share:.1%} of the ranges"
        return "Model", facts


def _mean(errors: Array) -> float:
    return float(np.mean(errors)) if len(errors) else 0.0

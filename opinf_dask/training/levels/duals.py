"""Solving and reducing the dual equations of outputs that are far smaller than X."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from opinf_dask.bases.compression import compress_at
from opinf_dask.common.arrays import Array
from opinf_dask.models.fitting.cross_validation import CrossValidation
from opinf_dask.models.fitting.projection import Expansion
from opinf_dask.models.modal.duals import Dual, dual_key
from opinf_dask.models.modal.surrogate import Surrogate
from opinf_dask.models.operators import Theta
from opinf_dask.outputs.base import Output
from opinf_dask.outputs.span import Span, Subject
from opinf_dask.problems.problem import Problem
from opinf_dask.snapshots.arrays import SOLVED
from opinf_dask.snapshots.encoding import Encoding
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.snapshots.solving import open_for_solving, solve_samples
from opinf_dask.snapshots.store import SnapshotStore
from opinf_dask.storage.tall import near
from opinf_dask.training.levels.preparation import Prepared, cores_of, prepare


def dual_problem(problem: Problem, output: Output) -> Problem | None:
    """The dual equation of an output, if it has one that is as cheap to solve as the problem."""
    weight = output._weight(Subject(problem.shape, problem.parameters, problem))
    if weight is None or not hasattr(problem, "adjoint"):
        return None
    if not any(abs(matrix).max() for _, matrix in weight[1].terms):
        return None
    dual = problem.adjoint(**dict([weight]))
    return dual if dual.layout == problem.layout or dual.n < 2000 else None


@dataclass
class DualStores:
    """A snapshot store for each dual equation, beside the problem's own at `location`."""

    problem: Problem
    location: str
    stack: contextlib.ExitStack
    progress: bool | None
    stores: dict[str, SnapshotStore] = field(default_factory=dict)
    #: The key of each output that has a store.
    keys: dict[str, str] = field(default_factory=dict)

    @property
    def solves(self) -> int:
        """How many points the stores hold."""
        return sum(len(store.table) for store in self.stores.values())

    def add(self, name: str, output: Output) -> bool:
        """Open the store for an output, and say whether it has a dual equation."""
        if name not in self.keys and (dual := dual_problem(self.problem, output)) is not None:
            subject = Subject(self.problem.shape, self.problem.parameters, self.problem)
            key = self.keys[name] = str(dual_key(output, subject))
            if key not in self.stores:
                place = f"{self.location.removesuffix('.zarr')}.dual-{key}.zarr"
                opened = open_for_solving(dual, place, self.problem.parameters.probes(32))
                self.stores[key] = self.stack.enter_context(opened)
        return name in self.keys

    def at(self, table: Array) -> dict[str, Snapshots]:
        """The dual solutions at these points, by key. One that fails at any of them is left out."""
        found = {}
        for key, store in self.stores.items():
            solve_samples(store, numbers := store.register(table), self.progress)
            if all(store.records[i].status == SOLVED for i in numbers):
                found[key] = Snapshots(store, numbers)
        return found

    def truths(self, outputs: Mapping[str, Output], snapshots: Snapshots) -> dict[str, Array]:
        """The outputs of full solves, corrected too: a solver's own rounding can swamp them."""
        duals, found = self.at(snapshots.table), {}
        subject = Subject(self.problem.shape, self.problem.parameters, self.problem)
        expansion = Expansion.of(snapshots.origin, snapshots.parameters)
        theta = Theta.at(expansion.structure, self.problem.parameters, snapshots.table)
        for name, key in self.keys.items():
            values = []
            for i, (X, Z) in enumerate(zip(snapshots, duals.get(key, ()), strict=False)):
                span = Span.around(X, subject)
                evaluator = outputs[name]._reduce(span)
                primal, dual = (
                    Encoding(X.shape, frame, scales).unbalanced(core[None, None])
                    for core, frame, scales in (X.parts, Z.parts)
                )
                paired = expansion.paired(*primal, *dual)
                change = np.concatenate(theta.take(slice(i, i + 1))).T @ paired
                raw = evaluator.raw(span.x, span.table) + change[0]
                values.append(evaluator.finish.values(raw, span.table)[0])
            if values:
                found[name] = np.array(values)
        return found


@dataclass(frozen=True, eq=False)
class DualFits:
    """One dual equation's snapshots, prepared for fits beside those of the problem."""

    validation: CrossValidation
    products: Sequence[Array]

    @classmethod
    def of(cls, snapshots: Snapshots, primal: Prepared, cut: float, rank: int) -> DualFits:
        """For models up to `rank`."""
        compressed, domain = compress_at(snapshots, cut), primal.data.domain
        own = prepare(snapshots, compressed, rank, kind="pod", normalize=True, domain=domain)
        terms, left, right = primal.unbalanced, primal.basis, own.basis
        table = near(primal.frame, lambda: terms.paired(*cores_of(left), *cores_of(right)))
        count = len(primal.data.structure.constant)
        linear = table[count:].reshape(-1, primal.data.size, own.data.size).swapaxes(1, 2)
        return cls(CrossValidation(own.data), (table[:count], np.ascontiguousarray(linear)))

    def dual(self, method: str, rank: int) -> Dual:
        """The reduced dual equation that goes with a model of this method and rank."""
        data = self.validation.data
        fit = self.validation.fit(method, min(rank, data.size))
        return Dual(method, Surrogate.calibrated(self.validation, fit), data, *self.products)

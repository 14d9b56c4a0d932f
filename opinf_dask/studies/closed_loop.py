"""The table ``[closed_loop]``: a second, exact sweep that tries the gains of the first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from opinf_dask.clusters.execution import compute
from opinf_dask.common.status import MISSING, UNSTABLE
from opinf_dask.errors import warn
from opinf_dask.outputs import Gain, Output, StabilityMargin, Trace
from opinf_dask.outputs.span import Subject
from opinf_dask.problems.problem import Problem
from opinf_dask.studies.plan import StudyFile
from opinf_dask.studies.spec.document import Document
from opinf_dask.studies.spec.output_tables import read_outputs
from opinf_dask.studies.spec.schema import ClosedLoopTable
from opinf_dask.sweeps.sweep import sweep

KEY = "closed_loop"


@dataclass(frozen=True)
class ClosedLoop:
    """The `plant` as a Riccati problem, and its `gain`: a matrix, or the name of an output."""

    table: ClosedLoopTable
    document: Document
    plant: Problem
    gain: object
    outputs: dict[str, Output]

    @classmethod
    def of(cls, file: StudyFile, swept: dict[str, Output], points: xr.Dataset) -> ClosedLoop:
        """Read and check the table, given the outputs and the points of ``[sweep]``."""
        table, design, document = file.study.closed_loop, file.study.problem, file.document
        assert table is not None
        if design is None or design.equation is None:
            raise document.error((KEY,), "needs a [problem] that names its equation.")
        changed = {name: getattr(table, name) for name in table.given("A", "B", "C", "E")}
        for name in changed.keys() - design.given(*changed):
            raise document.error((KEY, name), f"replaces a matrix, and [problem] has no {name}.")
        builder = replace(file.builder, table=design.model_copy(update=changed))
        plant = builder.problem(places=dict.fromkeys(changed, KEY))
        gains = [name for name, output in swept.items() if isinstance(output, Gain)]
        gain: object
        tried: object
        if table.gain is not None:
            gain = tried = builder.reader.terms(table.gain, (KEY, "gain"), builder.declared)
        elif len(gains) == 1 and points.dims and "sample" not in points.dims:
            gain, tried = gains[0], np.zeros(list((plant.gain_sizes or {}).values()))
        else:
            message = "needs gain, or one Gain in [outputs] and a grid in [sweep]."
            raise document.error((KEY,), message)
        with document.at(KEY):
            loop = plant.closed_loop(tried)
        subject = Subject(loop.shape, loop.parameters, loop)
        default = {"margin": StabilityMargin(), "trace": Trace()}
        outputs, _ = read_outputs(builder, table.outputs, (KEY, "outputs"), subject, default)
        table.points(loop.parameters, document, KEY)  # only to check them
        return cls(table, document, plant, gain, outputs)

    def run(self, design: xr.Dataset, store: str) -> xr.Dataset:
        """Sweep the loop, given the results of ``[sweep]``."""
        loop = self.plant.closed_loop(
            design[self.gain] if isinstance(self.gain, str) else self.gain
        )
        points = self.table.points(loop.parameters, self.document, KEY)
        return sweep(loop, points, self.outputs, store, overwrite=True)

    def headlines(self, results: xr.Dataset) -> str:
        """How many loops are unstable, which is a warning too, and each scalar output's range."""
        status = results["status"].data
        names = [name for name in self.outputs if results[name].ndim == status.ndim]
        counts = ((status & bits > 0).sum() for bits in (UNSTABLE, MISSING - UNSTABLE))
        ends = [(results[name].min().data, results[name].max().data) for name in names]
        unstable, failed, ends = compute(*counts, ends)
        for count, fault in (unstable, "is unstable"), (failed, "has no value"):
            if count:
                warn(f"The closed loop {fault} at {count:,} of its {status.size:,} points.")
        # Over a horizon an unstable loop has a cost too, and so no flag.
        known = f"{unstable:,} unstable, " * self.plant.algebraic
        lines = [f"{status.size:,} points, {known}{failed:,} without a value"]
        lines += [f"{n} from {a:.4g} to {b:.4g}" for n, (a, b) in zip(names, ends, strict=True)]
        return "\n".join(lines)

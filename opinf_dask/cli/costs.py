"""What ``opinf-dask check`` says of a study: its sizes, and its costs as one solve shows them."""

from __future__ import annotations

import os
import sys

from threadpoolctl import threadpool_limits

from opinf_dask.clusters.progress import listen
from opinf_dask.clusters.settings import ClusterSettings
from opinf_dask.common.checks import readable_bytes
from opinf_dask.common.display import duration
from opinf_dask.emulation.emulate import DEFAULT_EVALUATIONS
from opinf_dask.errors import InputError
from opinf_dask.models.kinds import as_model
from opinf_dask.outputs.kinds import Eigenvalues
from opinf_dask.problems.problem import Problem
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.snapshots.solving import solve_snapshots
from opinf_dask.snapshots.store import group_size
from opinf_dask.studies import summary
from opinf_dask.studies.emulation import may_emulate
from opinf_dask.studies.plan import StudyFile, Training
from opinf_dask.studies.queries import Queries
from opinf_dask.studies.spec.equations import Imported
from opinf_dask.studies.spec.point_tables import point_count
from opinf_dask.studies.terminal import Terminal
from opinf_dask.studies.trained_outputs import TrainedOutputs
from opinf_dask.sweeps.blocks import Layout, block_points
from opinf_dask.sweeps.results import new_chunks
from opinf_dask.training.adaptive import DEFAULT_BUDGET
from opinf_dask.training.hierarchy import Hierarchy
from opinf_dask.training.journal import EXACT

# Unknown before training: the number of modes, and the size of their shared eigenproblem.
_ASSUMED_RANK, _ASSUMED_WIDTH = 20, 80


def _is_exact(file: StudyFile, training: Training) -> bool:
    """Whether it is known beforehand that there will be no snapshots."""
    if training.problem is None or training.points is not None:
        return False
    return Hierarchy(training.problem, file.study.training.method).first == EXACT


def describe_study(file: StudyFile, training: Training, queries: Queries) -> dict[str, str]:
    """What the study will do."""
    problem, table, cluster = training.problem, file.study.training, file.study.cluster
    size = " × ".join(map(str, training.source.shape))
    form = f"{problem.posed}, {problem.layout}" if problem else "imported"
    facts = {"equation": f"{form}, size {size}"}
    facts |= {"matrices": file.shapes} if file.shapes else {}
    facts["parameters"] = repr(training.domain)
    if _is_exact(file, training):
        facts["training"] = "none: each point is solved exactly"
    elif training.points is None:
        held = ", ".join(["X", *TrainedOutputs.of(file, training, queries).outputs])
        budget = table.max_snapshots or DEFAULT_BUDGET
        facts["training"] = f"to tol = {table.tol:g} on {held}, in at most {budget} solves"
    else:
        facts["training"] = f"on {point_count(training.points):,} points"
    if training.validation_points is not None:
        facts["validation"] = f"on {point_count(training.validation_points):,} points"
    outputs = ", ".join(queries.setting.outputs)
    count = point_count(queries.points)
    facts["sweep"] = f"{count:,} point{'s' * (count != 1)}, for {outputs}"
    if file.study.emulate.when == "always":
        budget = file.study.emulate.max_evaluations or DEFAULT_EVALUATIONS
        facts["emulator"] = f"from at most {budget:,} evaluations of the model"
    if queries.analyses:
        facts["analyses"] = ", ".join(name.removesuffix(".zarr") for name in queries.analyses)
    facts["cluster"] = cluster.kind
    if cluster.kind != "scheduler":
        facts["cluster"] += f", workers = {cluster.worker_count}, threads = {cluster.threads}"
    return facts


def estimate_costs(
    file: StudyFile, training: Training, queries: Queries, terminal: Terminal
) -> dict[str, str]:
    """Solve once, or read every imported solution, in a temporary folder, and scale that up."""
    source, cluster, facts = training.source, file.study.cluster, {}
    if _is_exact(file, training):
        model, emulable = as_model(source), may_emulate(file)
        if not emulable:
            summary.warn_if_long(model, queries, file.study, terminal)
        hours = summary.core_seconds(model, queries) / 3600
        return {
            "core-hours": f"about {hours:.1g}, for {queries.evaluations:,} exact solves"
            + ", unless an emulator serves" * emulable,
            "results on disk": _results_size(file, training, queries, 0),
        }
    count = file.study.training.max_snapshots or DEFAULT_BUDGET
    count = count if training.points is None else point_count(training.points)
    count += 0 if training.validation_points is None else point_count(training.validation_points)
    bound = "up to about" if training.points is None else "about"
    if isinstance(source, Imported):
        with listen(lambda event: None):
            snapshots = source.store(None)
    else:
        try:
            source.require_memory()
        except InputError as error:
            if cluster.kind == "local":
                raise
            terminal.warn(f"No solve is timed on this machine. {error}")
            return {"memory per worker": f"about {readable_bytes(source.dense_bytes)}"}
        row = training.domain.probes(1)[:1]
        with listen(lambda event: None), threadpool_limits(cluster.threads):
            snapshots = solve_snapshots(source, training.domain.dataset(row))
        (_, solve), memory = snapshots.samples[0], _peak_memory(source)
        hours = count * solve.seconds * cluster.threads / 3600
        facts = {
            "one solve": f"{duration(solve.seconds)} at {training.domain.label(row[0])}, "
            f"residual {solve.residual:.1e}",
            "memory per worker": f"about {readable_bytes(memory)}",
            "core-hours": f"{bound} {hours:.2g}, for {count:,} solves",
        }
        _warn_of_limits(cluster, solve.seconds, memory, terminal)
    facts["snapshots on disk"] = f"{bound} {_snapshots_size(snapshots, count)}"
    facts["results on disk"] = _results_size(file, training, queries, file.study.training.rank)
    return facts


def _peak_memory(problem: Problem) -> int:
    """Of this process, which has loaded what a worker loads and solved as one does."""
    if sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return max(peak, problem.dense_bytes if problem.layout == "dense" else 0)


def _warn_of_limits(
    cluster: ClusterSettings, seconds: float, memory: int, terminal: Terminal
) -> None:
    solve = f"One solve takes {duration(seconds)}"
    if cluster.walltime is not None:
        walltime, lifetime = cluster.walltime.total_seconds(), cluster.retire_after
        if seconds > (lifetime or walltime):
            terminal.warn(
                f"{solve}, longer than a worker's lifetime of {duration(lifetime or walltime)}. "
                "Raise walltime, or solves may never finish."
            )
        elif lifetime and seconds > walltime - lifetime:
            terminal.warn(
                f"{solve}, and {duration(walltime - lifetime)} lie between lifetime and walltime, "
                "so the last solve of each job may be lost. Lower lifetime, or raise walltime."
            )
    if cluster.worker_memory and memory > 0.9 * cluster.worker_memory:
        terminal.warn(
            f"A worker needs about {readable_bytes(memory)}, and is restarted near its limit of "
            f"{readable_bytes(cluster.worker_memory)}. Raise memory."
        )


def _snapshots_size(sample: Snapshots, count: int) -> str:
    """The bytes and files of `count` snapshots like these. A group of snapshots shares files."""
    stored_groups = -(-len(sample) // sample.arrays.group)
    group = group_size(sample.origin, sample.layout, count)
    groups = -(-count // group)
    chunks: list[int] = []
    others: list[int] = []
    for root, _, names in os.walk(sample.store):
        for name in names:
            is_chunk = os.path.basename(root) in sample.arrays.stored and name != "zarr.json"
            (chunks if is_chunk else others).append(os.path.getsize(os.path.join(root, name)))
    size = sum(others) + groups * group * (sum(chunks) / stored_groups / sample.arrays.group)
    files = len(others) + groups * (len(chunks) / stored_groups)
    return f"{readable_bytes(size)} in {files:,.0f} files"


def _results_size(file: StudyFile, training: Training, queries: Queries, known: int | None) -> str:
    rank, setting = _ASSUMED_RANK if known is None else known, queries.setting
    sizes, kept = setting.columns, file.study.sweep.coefficients and rank > 0
    layout = Layout.of(queries.points, training.domain)
    # The error estimate, the residual and scattered points take a number each, the status a byte.
    sizes += [1, 1, *[rank] * kept, *[1] * (len(training.domain) * ("sample" in layout.sizes))]
    size = point_count(queries.points) * (8 * sum(sizes) + 1)
    spectral = any(isinstance(o, Eigenvalues) for o in queries.setting.outputs.values())
    cost = max(2 * rank, *sizes, spectral * min(training.source.shape[-1], _ASSUMED_WIDTH) ** 2)
    chunks = new_chunks(layout, layout.chunks(block_points(cost)), 8 * sum(sizes) + 1)
    blocks = layout.block_count(chunks)
    text = f"about {readable_bytes(size)} in {(blocks + 1) * (len(sizes) + 1):,} files"
    return text if known is not None else f"{text}, if the rank is {rank}"

"""The stages of a run that solve: training the model, and validating it on fresh solves."""

from __future__ import annotations

import contextlib
import json

import numpy as np
import xarray as xr

from opinf_dask.errors import InputError, StoreError
from opinf_dask.models.kinds import as_model, load_model
from opinf_dask.models.model import Model
from opinf_dask.parameters.coefficients import PoleError
from opinf_dask.parameters.points import as_table
from opinf_dask.problems.problem import Problem
from opinf_dask.snapshots.failures import failure_lines, report_failures
from opinf_dask.snapshots.origin import Origin
from opinf_dask.snapshots.snapshots import Snapshots, open_snapshots
from opinf_dask.snapshots.solving import open_for_solving, solve_samples, solve_snapshots
from opinf_dask.snapshots.store import FORMAT, SnapshotStore
from opinf_dask.storage import backup, stores
from opinf_dask.studies.datasets import load_dataset, save_dataset
from opinf_dask.studies.folder import MODEL, SNAPSHOTS, VALIDATION, VALIDATION_SNAPSHOTS
from opinf_dask.studies.plan import Training
from opinf_dask.studies.session import Session
from opinf_dask.studies.spec.schema import TrainingTable
from opinf_dask.studies.trained_outputs import TrainedOutputs
from opinf_dask.training.adaptive import train
from opinf_dask.training.fitting import fit
from opinf_dask.training.validation import validate

_MOST_FAILURES = 20  # listed, to keep the message short


def require_same_problem(session: Session, training: Training) -> None:
    """Refuse a folder that holds another problem, before anything in it is changed."""
    if (problem := training.problem) is None:
        return
    for location in (session.folder / SNAPSHOTS, session.folder / VALIDATION_SNAPSHOTS):
        backup.restore(location)
        if FORMAT.find(location) is not None:
            probes = np.empty((0, len(problem.parameters)))
            with SnapshotStore.writable(location, Origin.of(problem), problem.layout, probes):
                pass
    if stamp := session.attributes(MODEL):
        with contextlib.suppress(json.JSONDecodeError, KeyError):  # damage, which a run repairs
            if json.loads(stamp["description"])["lineage"][1] != problem.fingerprint:
                raise InputError(
                    f"{session.folder / MODEL} is the model of another problem. "
                    "It is left untouched; choose another folder."
                )
        if training.functions:  # a fingerprint does not see their values, and loading does
            with contextlib.suppress(StoreError):
                load_model(session.folder / MODEL, coefficients=training.functions)


def make_model(
    session: Session,
    table: TrainingTable,
    training: Training,
    trained: TrainedOutputs,
    imported: Snapshots | None,
) -> Model:
    """The saved model if it is still right, and else a new one. The snapshots are repaired."""
    folder, problem, points = session.folder, training.problem, training.points
    with session.making(MODEL, "training") as product:
        saved = None
        if product.current and trained.is_met_by(product.goal):
            saved = _saved_model(session, training)
        if table.method == "exact":
            if saved is not None:
                return saved
            assert problem is not None
            with contextlib.suppress(PoleError):  # the sweep flags those points
                problem = problem.with_parameters(training.domain)
            model, session.record.failures = as_model(problem), []
        elif points is None:
            assert problem is not None
            # A training that fell short is tried again, in case its failures were passing ones.
            if saved is not None and saved.converged is not False:
                if len(saved.table):
                    trained_on = saved.parameters.dataset(saved.table)
                    _note_failures(session, _solve(problem, trained_on, folder / SNAPSHOTS))
                return saved
            session.invalidate([MODEL])
            product.goal, session.record.failures = trained.hashes, []
            options = table.chosen("max_snapshots", "batch_size", "seed", "method", "matrix_tol")
            options |= {"outputs": trained.outputs, "atol": trained.atol}
            model = train(problem, table.tol, folder / SNAPSHOTS, **options)
            if len(model.table):
                everything = open_snapshots(folder / SNAPSHOTS, coefficients=training.functions)
                _note_failures(session, everything)
        else:
            if imported is None:
                assert problem is not None
                imported = solve_snapshots(problem, points, folder / SNAPSHOTS)
            _note_failures(session, imported)
            snapshots = _at(imported, points)
            if saved is not None and saved.lineage.snapshots == snapshots.fingerprint:
                return saved
            session.invalidate([MODEL])
            model = fit(snapshots, **table.chosen("rank", "energy", "basis", "method", "normalize"))
        if saved is None or saved.fingerprint != model.fingerprint:
            session.invalidate(session.record.products)
        model.save(folder / MODEL, overwrite=True)
    return model


def _saved_model(session: Session, training: Training) -> Model | None:
    if not session.attributes(MODEL):
        session.terminal.warn(f"{session.folder / MODEL} is damaged or gone. It is trained again.")
        return None
    try:
        return load_model(session.folder / MODEL, coefficients=training.functions)
    except stores.DamageError as error:
        session.terminal.warn(f"{str(error).partition(').')[0]}). It is trained again.")
        return None


def _solve(problem: Problem, points: xr.Dataset, location: str) -> Snapshots:
    """As `solve_snapshots`, but a point where the system is unstable has not failed."""
    table = as_table(points, problem.parameters)
    with open_for_solving(problem, location, table) as store:
        solve_samples(store, store.register(table), None)
        snapshots = Snapshots(store)
    if not len(snapshots) or failure_lines(snapshots, unstable=False):
        report_failures(snapshots)
    return snapshots


def _at(snapshots: Snapshots, points: xr.Dataset) -> Snapshots:
    """Those at the given points, in their order. The store may hold others from earlier runs."""
    solved = {row.tobytes(): i for i, row in enumerate(snapshots.table)}
    rows = dict.fromkeys(row.tobytes() for row in as_table(points, snapshots.parameters))
    return snapshots[[solved[row] for row in rows if row in solved]]


def _note_failures(session: Session, snapshots: Snapshots) -> None:
    lines = failure_lines(snapshots, unstable=False)
    if (more := len(lines) - _MOST_FAILURES) > 0:
        lines[_MOST_FAILURES:] = [f"{more:,} more causes are in open_snapshots(...).failures."]
    session.record.failures = lines


def make_validation(
    session: Session, model: Model, problem: Problem, points: xr.Dataset
) -> xr.Dataset:
    """The model's errors at points that are solved apart from its own snapshots."""
    location = session.folder / VALIDATION
    with session.making(VALIDATION, "validation") as product:
        solved = _solve(problem, points, session.folder / VALIDATION_SNAPSHOTS)
        snapshots = _at(solved, points)
        content = f"{model.fingerprint}-{snapshots.fingerprint}"
        if (errors := kept_dataset(session, VALIDATION, content)) is not None:
            return errors
        product.current = False
        seen = {row.tobytes() for row in model.table}
        if repeated := sum(row.tobytes() in seen for row in snapshots.table):
            session.terminal.warn(
                f"{repeated} of the {len(snapshots)} validation points are training points, so "
                "the errors flatter the model. Choose other points, or another seed."
            )
        errors = validate(model, snapshots)
        save_dataset(errors, location, content)
    return errors


def kept_dataset(session: Session, store: str, content_hash: str) -> xr.Dataset | None:
    """The dataset in a store, if it is current, intact and made from these inputs."""
    current = session.record.products[store].current
    if not current or session.attributes(store).get("content_hash") != content_hash:
        return None
    try:
        return load_dataset(session.folder / store)
    except StoreError as error:
        session.terminal.warn(f"{str(error).partition(').')[0]}). It is computed again.")
        return None

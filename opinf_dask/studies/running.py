"""Running a study: from its equation or from a saved model, to results, statistics and a report."""

from __future__ import annotations

import contextlib
import hashlib
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from dask.base import tokenize
from distributed import KilledWorker

from opinf_dask.clusters.settings import ClusterSettings
from opinf_dask.clusters.start import start
from opinf_dask.common.display import duration
from opinf_dask.errors import ClusterError, InputError, MissingExtraError
from opinf_dask.files.export import export
from opinf_dask.models.kinds import as_model, load_model
from opinf_dask.models.model import Model
from opinf_dask.parameters.points import as_table
from opinf_dask.reports.headlines import headlines
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.storage.filesystems import is_url
from opinf_dask.studies import summary
from opinf_dask.studies.datasets import save_dataset
from opinf_dask.studies.emulation import make_emulator, sweeps_by_emulator
from opinf_dask.studies.folder import (
    CLOSED_LOOP,
    EVALUATIONS,
    MODEL,
    RESULTS,
    SNAPSHOTS,
    VALIDATION,
    Folder,
)
from opinf_dask.studies.plan import StudyFile, Training
from opinf_dask.studies.queries import Queries
from opinf_dask.studies.record import Record
from opinf_dask.studies.reporting import write_folder_report
from opinf_dask.studies.session import Session
from opinf_dask.studies.spec.equations import Imported
from opinf_dask.studies.spec.values import Table
from opinf_dask.studies.terminal import Terminal
from opinf_dask.studies.trained_outputs import TrainedOutputs
from opinf_dask.studies.training import (
    kept_dataset,
    make_model,
    make_validation,
    require_same_problem,
)
from opinf_dask.sweeps.sweep import sweep


def prepare(file: StudyFile) -> tuple[Training, Queries]:
    """Everything that a study describes, checked. Nothing is solved or written."""
    training = Training.of(file)
    queries = Queries.of(file, training.subject, file.study.training.method == "exact")
    TrainedOutputs.of(file, training, queries)
    return training, queries


def admit(session: Session, training: Training, queries: Queries) -> None:
    """Refuse a folder whose contents a run of this study would harm."""
    require_same_problem(session, training)
    session.require_replaceable([MODEL, VALIDATION, *queries.stores], queries.files)


def run_study(file: StudyFile, folder: Folder, terminal: Terminal) -> Record:
    """Run every stage that is not done, and return the record of the finished run."""
    training, queries = prepare(file)
    with folder.claimed() as record:
        session = Session(folder, record, terminal)
        admit(session, training, queries)
        with session.running(file.title), contextlib.ExitStack() as stack:
            if training.problem is not None:
                _expect_stores(session, file, training, queries, None)
            if file.study.training.method == "exact" and not session.attributes(RESULTS):
                exact = as_model(training.problem)  # warn now, as a queue may take hours
                summary.warn_if_long(exact, queries, file.study, terminal)
            stack.enter_context(_cluster(session, file.study.cluster))
            imported = None
            if isinstance(training.source, Imported):
                # Only the import itself can tell that the folder holds other solutions.
                with session.stage("import"):
                    imported = training.source.store(folder / SNAPSHOTS)
                _expect_stores(session, file, training, queries, imported)
            trained = TrainedOutputs.of(file, training, queries)
            model = make_model(session, file.study.training, training, trained, imported)
            errors = None
            if training.problem is not None and training.validation_points is not None:
                points = training.validation_points
                errors = make_validation(session, model, training.problem, points)
            summary.add_model(record, model, errors, file.shapes)
            _sweep_and_analyze(session, file, queries, model)
            stack.close()
            _finish(session, model, training.functions)
    return record


def _expect_stores(
    session: Session,
    file: StudyFile,
    training: Training,
    queries: Queries,
    imported: Snapshots | None,
) -> None:
    """Invalidate whatever in the folder does not belong to this study."""
    model_key = _model_key(file, training, imported)
    keys = {MODEL: model_key}
    if training.validation_points is not None:
        table = as_table(training.validation_points, training.domain)
        keys[VALIDATION] = _digest(model_key, table.tolist())
    keys |= _query_keys(file, queries, model_key)
    session.record.model = ""
    session.invalidate(session.record.products.keys() - {EVALUATIONS, *keys})
    session.expect(keys, queries.files)


def sweep_study(file: StudyFile, folder: Folder, source: str | None, terminal: Terminal) -> Record:
    """Run a study's sweep and analyses with the model at `source`, by default the folder's own."""
    location = _model_location(folder, source)
    training = _training_if_readable(file, terminal)
    functions = training.functions if training else []
    model = load_model(location, coefficients=functions)
    problem = training.problem if training else None
    if problem and problem.fingerprint != model.lineage.problem:
        raise InputError(
            f"{location} is the model of another problem than that of {file.document.path}. "
            "Train this one with opinf-dask run, or remove [problem] to sweep that model."
        )
    subject = replace(model.subject, problem=problem or model.problem)
    if training and not model.parameters.bounded:  # the study's ranges hold a pole
        subject = replace(subject, parameters=training.domain)
    queries = Queries.of(file, subject, model.method == "exact")
    with folder.claimed() as record:
        session = Session(folder, record, terminal)
        session.require_replaceable(queries.stores, queries.files)
        own = record.products.get(MODEL) if location == folder / MODEL else None
        _warn_if_outdated(file, training, model, own.key if own else "", terminal)
        keys = _query_keys(file, queries, own.key if own else model.fingerprint)
        with session.running(file.title):
            record.model = "" if location == folder / MODEL else location
            session.invalidate(record.products.keys() - {MODEL, VALIDATION, EVALUATIONS, *keys})
            session.expect(keys, queries.files)
            measured = session.attributes(VALIDATION).get("content_hash", "")
            errors = None
            if VALIDATION in record.products and measured.startswith(model.fingerprint):
                errors = kept_dataset(session, VALIDATION, measured)
            summary.add_model(record, model, errors, file.shapes)
            with _cluster(session, file.study.cluster):
                _sweep_and_analyze(session, file, queries, model)
            _finish(session, model, functions)
    return record


def _warn_if_outdated(
    file: StudyFile, training: Training | None, model: Model, key: str, terminal: Terminal
) -> None:
    """Say so if a study's training and ranges, which a sweep ignores, are not the model's."""
    if training is not None and key:
        outdated = key != _model_key(file, training, None)
    else:  # only training to a tolerance keeps the ranges exactly as they were declared
        declared, trained = file.builder.declared, model.parameters
        outdated = model.history is not None and any(
            p.low is not None and (p.low, p.high) != (trained[name].low, trained[name].high)
            for name, p in declared.items()
            if name in trained
        )
    if outdated:
        terminal.warn(
            "The model was trained with other [parameters] or [training] than this study's. It is "
            f"swept as it is, over {model.parameters!r}. To train it again, use opinf-dask run."
        )


def _model_location(folder: Folder, source: str | None) -> str:
    if source is None:
        return folder / MODEL
    given = Folder.at(source)
    location = given / MODEL if given.has(MODEL) else given.location
    if location != folder / MODEL and (folder.has(MODEL) or folder.has(SNAPSHOTS)):
        raise InputError(
            f"{folder.location} holds a training of its own, which the results would not match. "
            "Choose another folder."
        )
    return location


def _training_if_readable(file: StudyFile, terminal: Terminal) -> Training | None:
    """A saved model needs no matrices. If they are at hand, they show that it is the right one."""
    if file.study.problem is None:
        return None
    try:
        return Training.of(file)
    except InputError as error:
        terminal.warn(f"The model is swept without being compared with [problem]. {error}")
        return None


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _model_key(file: StudyFile, training: Training, imported: Snapshots | None) -> str:
    # The points are hashed in place of the keys that gave them, so moving their file is no change.
    apart = {"samples", "sampling", "grid", "table", "outputs", "atol"}  # see also Product.goal
    if file.study.training.matrix_tol is None:  # which keeps the keys of earlier releases
        apart.add("matrix_tol")
    settings = file.study.training.model_dump(exclude=apart)
    points = (
        None if training.points is None else as_table(training.points, training.domain).tolist()
    )
    source: object = training.problem and training.problem.fingerprint
    if imported is not None:  # its fingerprint does not see the solutions themselves
        source = imported.fingerprint, [record.norm for _, record in imported.samples]
    return _digest(source, training.domain.to_json(), settings, points)


def _query_keys(file: StudyFile, queries: Queries, model_key: str) -> dict[str, str]:
    study, asked = file.study, queries.setting.outputs_key()
    drawn = study.distributions, study.correlation
    placed = drawn if study.sweep.samples else tokenize(queries.points)
    keys = {RESULTS: _digest(model_key, asked, placed, _settings(study.sweep))}
    if study.closed_loop is not None:  # the sweep itself tells whether its store still holds
        keys[CLOSED_LOOP] = _digest(keys[RESULTS], study.closed_loop.model_dump_json())
    for store, table in queries.analyses.items():
        settings = _settings(table), queries.setting.problem is None
        keys[store] = _digest(model_key, asked, drawn, settings)
    return keys


def _settings(table: Table) -> dict[str, object]:
    """What a result depends on. Newer keys count only if set, as earlier releases lack them."""
    newer = {"gradients", "fixed", "constraints"}
    return table.model_dump(exclude={"export", *(k for k in newer if not getattr(table, k, None))})


@contextlib.contextmanager
def _cluster(session: Session, settings: ClusterSettings) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with session.stage("cluster"):
            stack.enter_context(start(settings, session.folder.local))
        try:
            yield
        except KilledWorker as error:
            raise ClusterError(
                f"Workers died repeatedly in the stage {session.record.stage}, for lack of memory "
                f"or from a crash. See the logs in {session.record.logs}, then run again to resume."
            ) from error


def _sweep_and_analyze(session: Session, file: StudyFile, queries: Queries, model: Model) -> None:
    """The sweep, the analyses and their exports."""
    folder, facts, setting = session.folder, session.record.summary, queries.setting
    emulator = make_emulator(session, file, queries, model)
    swept = emulator if sweeps_by_emulator(file, model) else model
    for store, own in {RESULTS: swept, **dict.fromkeys(queries.analyses, emulator)}.items():
        if session.attributes(store).get("model_hash", own.fingerprint) != own.fingerprint:
            session.invalidate([store])
    if not all(session.record.products[name].current for name in (RESULTS, *queries.analyses)):
        summary.warn_if_long(emulator, queries, file.study, session.terminal)
    with session.making(RESULTS, "sweep"):
        kept = {key: getattr(file.study.sweep, key) for key in ("coefficients", "gradients")}
        results = sweep(
            swept, queries.points, setting.outputs, folder / RESULTS, overwrite=True, **kept
        )
        summary.add_sweep(session, model, results)
    found = {RESULTS: results}
    if (loop := queries.closed_loop) is not None:
        with session.making(CLOSED_LOOP, "closed loop"):
            found[CLOSED_LOOP] = loop.run(results, folder / CLOSED_LOOP)
            facts["closed loop"] = loop.headlines(found[CLOSED_LOOP])
    for store, table in queries.analyses.items():
        name = store.removesuffix(".zarr")
        with session.making(store, name) as product, summary.naming_model_faults(session.record):
            content = _digest(product.key, emulator.provenance)
            if (dataset := kept_dataset(session, store, content)) is None:
                session.invalidate([store])
                dataset = table.run(emulator, setting)
                save_dataset(dataset, folder / store, content)
        lines = headlines(dataset, getattr(table, "output", ""))
        found[store], facts[name] = dataset, "\n".join(lines)
    if queries.exports:
        with session.stage("export"):
            for name, store in queries.exports.items():
                with session.files.drafting(name) as path:
                    export(found[store], path, overwrite=True)


def _finish(session: Session, model: Model, functions: list[Callable[..., object]]) -> None:
    folder, record = session.folder, session.record
    try:
        with session.stage("report"):
            write_folder_report(session.files, model, functions)
    except MissingExtraError as error:
        session.terminal.note(f"skipped. {error}", "report")
    session.files.remove_outdated()
    parts = ", ".join(f"{name} {duration(seconds)}" for name, seconds in session.timings.items())
    record.summary["time"] = f"{duration(time.time() - record.started)}: {parts}"
    stored = [name for name, product in record.products.items() if product.current]
    names = [name for name in [SNAPSHOTS, *stored, *(record.files or ())] if folder.has(name)]
    record.summary["results"] = f"{folder.location}\n{', '.join(names)}"
    if is_url(folder.location):
        record.summary["logs"] = record.logs

"""Running a study: from its equation or from a saved model, to results, statistics and a report."""

from __future__ import annotations

import contextlib
import hashlib
import json
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace

from dask.base import tokenize
from distributed import KilledWorker

from opinf_dask.clusters.settings import ClusterSettings
from opinf_dask.clusters.start import start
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
from opinf_dask.studies.folder import MODEL, REPORT, RESULTS, SNAPSHOTS, VALIDATION, Folder
from opinf_dask.studies.held import Held
from opinf_dask.studies.plan import StudyFile, Training
from opinf_dask.studies.questions import Questions
from opinf_dask.studies.record import Record
from opinf_dask.studies.reporter import Reporter, duration
from opinf_dask.studies.reporting import write_folder_report
from opinf_dask.studies.session import Session
from opinf_dask.studies.spec.equations import Imported
from opinf_dask.studies.spec.output_tables import is_function
from opinf_dask.studies.training import (
    kept_dataset,
    make_model,
    make_validation,
    require_same_problem,
)
from opinf_dask.sweeps.sweep import sweep


def prepare(file: StudyFile) -> tuple[Training, Questions]:
    """Everything that a study describes, checked. Nothing is solved or written."""
    training = Training.of(file)
    questions = Questions.of(file, training.subject, file.study.training.method == "exact")
    Held.of(file, training, questions)
    return training, questions


def admit(session: Session, training: Training, questions: Questions) -> None:
    """Refuse a folder whose contents a run of this study would harm."""
    require_same_problem(session, training)
    names = [MODEL, RESULTS, VALIDATION, *questions.analyses]
    session.require_replaceable(names, [REPORT, *questions.exports])


def run_study(file: StudyFile, folder: Folder, reporter: Reporter) -> Record:
    """Run every stage that is not done, and return the record of the finished run."""
    training, questions = prepare(file)
    with folder.claimed() as record:
        session = Session(folder, record, reporter)
        admit(session, training, questions)
        with session.running(file.title), contextlib.ExitStack() as stack:
            if training.problem is not None:
                _begin(session, file, training, questions, None)
            if file.study.training.method == "exact" and not session.stamp(RESULTS):
                exact = as_model(training.problem)  # said now, since workers may be long in coming
                summary.warn_if_long(exact, questions, file.study.cluster, reporter)
            stack.enter_context(_cluster(session, file.study.cluster))
            imported = None
            if isinstance(training.source, Imported):
                # Only the import itself can tell that the folder holds other solutions.
                with session.stage("import"):
                    imported = training.source.store(folder / SNAPSHOTS)
                _begin(session, file, training, questions, imported)
            held = Held.of(file, training, questions)
            model = make_model(session, file.study.training, training, held, imported)
            errors = None
            if training.problem is not None and training.validation_points is not None:
                points = training.validation_points
                errors = make_validation(session, model, training.problem, points)
            summary.judge(record, model, errors, file.shapes)
            _answer(session, file, questions, model)
            stack.close()
            _finish(session, model, training.functions)
    return record


def _begin(
    session: Session,
    file: StudyFile,
    training: Training,
    questions: Questions,
    imported: Snapshots | None,
) -> None:
    """Retire whatever in the folder does not belong to this study."""
    model_key = _model_key(file, training, imported)
    keys = {MODEL: model_key}
    if training.validation_points is not None:
        table = as_table(training.validation_points, training.domain)
        keys[VALIDATION] = _digest(model_key, table.tolist())
    keys |= _question_keys(file, questions, model_key)
    session.record.model = ""
    session.retire(session.record.products.keys() - keys.keys())
    session.expect(keys, [REPORT, *questions.exports])


def sweep_study(file: StudyFile, folder: Folder, source: str | None, reporter: Reporter) -> Record:
    """Answer a study's questions from the model at `source`, by default the folder's own."""
    location = _model_location(folder, source)
    training = _training_if_readable(file, reporter)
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
    questions = Questions.of(file, subject, model.method == "exact")
    with folder.claimed() as record:
        session = Session(folder, record, reporter)
        session.require_replaceable([RESULTS, *questions.analyses], [REPORT, *questions.exports])
        own = record.products.get(MODEL) if location == folder / MODEL else None
        _warn_if_outdated(file, training, model, own.key if own else "", reporter)
        keys = _question_keys(file, questions, own.key if own else model.fingerprint)
        with session.running(file.title):
            record.model = "" if location == folder / MODEL else location
            session.retire(record.products.keys() - {MODEL, VALIDATION, *keys})
            session.expect(keys, [REPORT, *questions.exports])
            measured = session.stamp(VALIDATION).get("content_hash", "")
            errors = None
            if VALIDATION in record.products and measured.startswith(model.fingerprint):
                errors = kept_dataset(session, VALIDATION, measured)
            summary.judge(record, model, errors, file.shapes)
            with _cluster(session, file.study.cluster):
                _answer(session, file, questions, model)
            _finish(session, model, functions)
    return record


def _warn_if_outdated(
    file: StudyFile, training: Training | None, model: Model, key: str, reporter: Reporter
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
        reporter.warn(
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


def _training_if_readable(file: StudyFile, reporter: Reporter) -> Training | None:
    """A saved model needs no matrices. If they are at hand, they show that it is the right one."""
    if file.study.problem is None:
        return None
    try:
        return Training.of(file)
    except InputError as error:
        reporter.warn(f"The model is swept without being compared with [problem]. {error}")
        return None


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _model_key(file: StudyFile, training: Training, imported: Snapshots | None) -> str:
    # The points stand for the keys that gave them, so a moved or a rewritten table is no change.
    apart = {"samples", "sampling", "grid", "table", "outputs", "atol"}  # see also Product.goal
    settings = file.study.training.model_dump(exclude=apart)
    points = (
        None if training.points is None else as_table(training.points, training.domain).tolist()
    )
    source: object = training.problem and training.problem.fingerprint
    if imported is not None:  # its fingerprint does not see the solutions themselves
        source = imported.fingerprint, [record.norm for _, record in imported.samples]
    return _digest(source, training.domain.to_json(), settings, points)


def _question_keys(file: StudyFile, questions: Questions, model_key: str) -> dict[str, str]:
    study, outputs = file.study, questions.setting.outputs
    # What a user's function computes cannot be told from here, so nothing of it is kept.
    asked = uuid.uuid4().hex if any(map(is_function, outputs.values())) else tokenize(outputs)
    drawn = study.distributions, study.correlation
    placed = drawn if study.sweep.samples else tokenize(questions.points)
    keys = {RESULTS: _digest(model_key, asked, placed, study.sweep.model_dump(exclude={"export"}))}
    for store, table in questions.analyses.items():
        settings = table.model_dump(exclude={"export"}), questions.setting.problem is None
        keys[store] = _digest(model_key, asked, drawn, settings)
    return keys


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


def _answer(session: Session, file: StudyFile, questions: Questions, model: Model) -> None:
    """The sweep, the analyses and their exports."""
    folder, facts, setting = session.folder, session.record.summary, questions.setting
    if not all(session.record.products[name].current for name in (RESULTS, *questions.analyses)):
        summary.warn_if_long(model, questions, file.study.cluster, session.reporter)
    with session.making(RESULTS, "sweep"):
        options = {"coefficients": file.study.sweep.coefficients, "overwrite": True}
        found = {
            RESULTS: sweep(model, questions.points, setting.outputs, folder / RESULTS, **options)
        }
        summary.add_sweep(session, model, found[RESULTS])
    for store, table in questions.analyses.items():
        name = store.removesuffix(".zarr")
        with session.making(store, name) as product, summary.doubts_last(session.record):
            content = _digest(product.key, model.provenance)
            if (dataset := kept_dataset(session, store, content)) is None:
                session.retire([store])
                dataset = table.run(model, setting)
                save_dataset(dataset, folder / store, content)
        lines = headlines(dataset, getattr(table, "output", ""))
        found[store], facts[name] = dataset, "\n".join(lines)
    if questions.exports:
        with session.stage("export"):
            for name, store in questions.exports.items():
                with session.files.drafting(name) as path:
                    export(found[store], path, overwrite=True)


def _finish(session: Session, model: Model, functions: list[Callable[..., object]]) -> None:
    folder, record = session.folder, session.record
    try:
        with session.stage("report"):
            write_folder_report(session.files, model, functions)
    except MissingExtraError as error:
        session.reporter.note(f"skipped. {error}", "report")
    session.files.remove_outdated()
    parts = ", ".join(f"{name} {duration(seconds)}" for name, seconds in session.timings.items())
    record.summary["time"] = f"{duration(time.time() - record.started)}: {parts}"
    stored = [name for name, product in record.products.items() if product.current]
    names = [name for name in [SNAPSHOTS, *stored, *(record.files or ())] if folder.has(name)]
    record.summary["results"] = f"{folder.location}\n{', '.join(names)}"
    if is_url(folder.location):
        record.summary["logs"] = record.logs

"""The stage of a run that builds an emulator, if the study asks for one or if it pays."""

from __future__ import annotations

from dask.base import tokenize

from opinf_dask.emulation.emulate import DEFAULT_EVALUATIONS, can_emulate, emulate
from opinf_dask.models.advice import advised
from opinf_dask.models.model import Model
from opinf_dask.studies.folder import EVALUATIONS, RESULTS
from opinf_dask.studies.plan import StudyFile
from opinf_dask.studies.queries import Queries
from opinf_dask.studies.session import Session
from opinf_dask.studies.spec.point_tables import point_count

# By default an emulator is built if the study then takes a third of the operations or less.
_GAIN = 3
# The operations of the regressions, and of one point, for a thousand terms. Each entry of an
# output adds a tenth to the latter.
_FIT_WORK, _POINT_WORK = 2e10, 2e4
# The problems of workflows/benchmarks/emulator.py need about this many evaluations, or more.
_FEWEST_EVALUATIONS = 1000


def make_emulator(session: Session, file: StudyFile, queries: Queries, model: Model) -> Model:
    """The model that the analyses are to use: an emulator, or else `model` itself."""
    advised.add(model)  # a study makes this choice itself
    table, products, outputs = file.study.emulate, session.record.products, queries.setting.outputs
    budget = table.max_evaluations or DEFAULT_EVALUATIONS
    if table.when == "auto":
        budget = min(budget, _affordable(file, queries, model))
        finished = all(products[name].current for name in (RESULTS, *queries.analyses))
        if finished and EVALUATIONS not in products:  # as by a release without emulators
            return model
    if table.when == "never" or not budget:
        session.invalidate([EVALUATIONS] * (EVALUATIONS in products))
        return model
    key = tokenize(model.fingerprint, list(outputs), queries.setting.outputs_key())
    if session.find(EVALUATIONS) is not None and not session.is_keyed(EVALUATIONS, key):
        session.folder.remove(EVALUATIONS)
    session.expect({EVALUATIONS: key}, ())
    with session.making(EVALUATIONS, "emulation"):
        tol, atol, store = _tol(file, model), table.atol or 0, session.folder / EVALUATIONS
        emulator = emulate(model, outputs, tol, atol=atol, store=store, max_evaluations=budget)
    session.record.summary["emulator"] = emulator.reason
    return emulator


def may_emulate(file: StudyFile) -> bool:
    """Whether the study allows an emulator. One that asks for exact solves must ask for it too."""
    when = file.study.emulate.when
    return when == "always" or (when == "auto" and file.study.training.method != "exact")


def sweeps_by_emulator(file: StudyFile, model: Model) -> bool:
    """Whether the sweep may use an emulator, which cannot give the model's ``coefficients``."""
    table = file.study.sweep
    unasked = file.study.emulate.when == "always" and not table.given("coefficients")
    return model.solver.modes is None or not table.coefficients or unasked


def _tol(file: StudyFile, model: Model) -> float:
    """By default an emulator is as accurate as its model."""
    if tol := file.study.emulate.tol:
        return tol
    if model.history is not None:
        return float(model.history.attrs["tol"])
    return min(max(model.held_out_error, 1e-6), 1e-3) if model.trained else 1e-3


def _affordable(file: StudyFile, queries: Queries, model: Model) -> int:
    """The evaluations that an emulator may take and still pay. 0 if that is too few."""
    setting, work = queries.setting, model.solver.work
    if not may_emulate(file) or model.source is not model:
        return 0
    points = queries.evaluations
    unserved = 0 if sweeps_by_emulator(file, model) else point_count(queries.points)
    own = _FIT_WORK + (points - unserved) * _POINT_WORK * (1 + sum(setting.sizes.values()) / 10)
    budget = int(points / _GAIN - unserved - own / work)
    if budget < _FEWEST_EVALUATIONS or not model.parameters.bounded:
        return 0
    return budget * all(can_emulate(model.functional(o)) for o in setting.outputs.values())

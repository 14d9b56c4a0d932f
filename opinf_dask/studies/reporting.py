"""The report of an output folder."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from opinf_dask.errors import StoreError, require
from opinf_dask.models.kinds import load_model
from opinf_dask.models.model import Model
from opinf_dask.reports.content import is_of_another_model
from opinf_dask.reports.verdicts import REPORTED
from opinf_dask.snapshots.snapshots import open_snapshots
from opinf_dask.studies.datasets import load_dataset
from opinf_dask.studies.folder import (
    CLOSED_LOOP,
    EVALUATIONS,
    MODEL,
    REPORT,
    RESULTS,
    SNAPSHOTS,
    VALIDATION,
    Folder,
)
from opinf_dask.studies.own_files import OwnFiles
from opinf_dask.studies.terminal import Terminal
from opinf_dask.studies.wording import plain
from opinf_dask.sweeps.results import open_results

_Opened = TypeVar("_Opened")

_STAGES = {
    MODEL: "training",
    EVALUATIONS: "emulation",
    RESULTS: "sweep",
    CLOSED_LOOP: "closed loop",
}


def write_folder_report(
    files: OwnFiles, model: Model, functions: list[Callable[..., object]]
) -> None:
    """Write the report from the stores that are finished, and name those that are not."""
    for module in ("matplotlib", "jinja2"):  # before any store is opened
        require(module, "plot", "The report")
    from opinf_dask.reports.report import write_report

    folder, record = files.folder, files.record
    current = {name: product for name, product in record.products.items() if product.current}
    warned = dict.fromkeys(text for product in current.values() for text in product.warnings)
    notes = [text for text in warned if not REPORTED.match(text)]

    def opened(name: str, opener: Callable[[str], _Opened]) -> _Opened | None:
        try:
            found = opener(folder / name) if folder.has(name) else None
        except StoreError as error:
            notes.append(f"Left out: {error}")
            return None
        if is_of_another_model(getattr(found, "attrs", {}), model.source):
            notes.append(f"Left out: {folder / name} comes from another model.")
            return None
        return found

    datasets = {name: opened(name, load_dataset) for name in current if name not in _STAGES}
    if record.shortfall and model.converged and datasets.get(VALIDATION) is None:
        notes.append(record.shortfall)
    with files.drafting(REPORT) as path:
        write_report(
            path,
            title=record.title or folder.local.name,
            model=model,
            snapshots=opened(SNAPSHOTS, partial(open_snapshots, coefficients=functions)),
            results=opened(RESULTS, open_results),
            validation=datasets.pop(VALIDATION, None),
            statistics={_stage(name): ds for name, ds in datasets.items() if ds is not None},
            timings={_stage(name): product.seconds for name, product in current.items()},
            notes=notes,
            reword=plain,
        )


def _stage(store: str) -> str:
    return _STAGES.get(store, store.removesuffix(".zarr"))


def rewrite_report(folder: Folder, terminal: Terminal) -> str:
    """Write the report of a folder that no run holds, and return its location."""
    earlier = folder.read()
    model = load_model((earlier and earlier.model) or folder / MODEL)
    with folder.claimed() as record:
        files = OwnFiles(folder, record, terminal)
        files.admit([REPORT])
        write_folder_report(files, model, [])
    return folder / REPORT

"""What ``opinf-dask status`` says of a folder."""

import time

from opinf_dask.clusters.queues import still_queued, waiting_reason
from opinf_dask.common.display import duration
from opinf_dask.errors import ClusterError, InputError
from opinf_dask.studies.folder import Folder
from opinf_dask.studies.record import Record
from opinf_dask.studies.terminal import describe

_RESUME = "Run the study again to resume."


def is_queued(record: Record) -> bool | None:
    """Whether the job that was submitted is still in the queue. None if that cannot be asked."""
    try:
        return bool(still_queued(record.queue, [record.job]))
    except ClusterError:
        return None


def report_status(folder: Folder) -> tuple[str, dict[str, str]]:
    """The study's title, and the facts of its latest run."""
    if (record := folder.read()) is None:
        raise InputError(f"No study has run in {folder.location}. Check the path.")
    gone = record.state == "running" and not folder.is_alive(record)
    gone = gone or (record.state == "submitted" and is_queued(record) is False)
    # It may have ended, or started, while it was being looked for.
    earlier, record = record, folder.read() or record
    state = "dead" if gone and record.updated == earlier.updated else record.state

    process, ago = f"process {record.pid} on {record.host}", duration(_since(record.updated))
    facts = {
        "state": {
            "submitted": f"submitted {ago} ago as job {record.job}, and not started yet",
            "running": f"running for {duration(_since(record.started))}, as {process}",
            "finished": f"finished {ago} ago" + (", NOT CONVERGED" if record.shortfall else ""),
            "interrupted": f"interrupted {ago} ago. {_RESUME}",
            "dead": (
                f"dead: job {record.job} left the queue before the study started. See its log."
                if record.state == "submitted"
                else f"dead: {process} was last alive {ago} ago. {_RESUME}"
            ),
        }.get(state, state),
        "waiting for": waiting_reason(record.queue, record.job) if state == "submitted" else "",
        "error": record.error,
        "stage": record.stage,
    }
    if record.progress is not None:
        if state != "running":
            record.progress.ends = None
        facts["progress"] = describe(record.progress, record.updated)
    if state == "finished":
        facts |= record.summary | {"do not trust": "\n".join(record.doubts)}
    else:
        for label, wanted in (("done", True), ("not done", False)):
            facts[label] = ", ".join(n for n, p in record.products.items() if p.current is wanted)
        facts["logs"] = record.logs
    facts |= {"not converged": record.shortfall, "failed solves": "\n".join(record.failures)}
    return record.title, {label: value for label, value in facts.items() if value}


def _since(moment: float) -> float:
    return max(round(time.time() - moment), 0)

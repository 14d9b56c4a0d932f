"""One context manager for every kind of cluster."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Client

from opinf_dask.clusters.joined import join
from opinf_dask.clusters.owned import launch
from opinf_dask.clusters.settings import ClusterSettings, load_settings
from opinf_dask.clusters.signals import cleanup_stack


@contextmanager
def cluster(
    kind: str | None = None,
    *,
    profile: str | Path | None = None,
    folder: str | Path | None = None,
    **settings: object,
) -> Iterator[Client]:
    """Start or join a Dask cluster, which every call inside the block then uses.

    Leaving the block ends the workers and cancels their jobs, also on Ctrl-C and SIGTERM.
    Workers do not import the calling script, so it needs no ``__main__`` guard.

    Parameters
    ----------
    kind : {"local", "scheduler", "slurm", "pbs", "sge", "lsf"}, optional
        By default the profile's kind, or else ``"local"``.
    profile : str or Path, optional
        A TOML file of site settings, or the name of one in ``~/.config/opinf-dask/profiles``.
    folder : str or Path, optional
        Where logs and keys go; compute nodes must see it. By default ``./opinf-dask-cluster``
        for a job queue, and otherwise a temporary folder that is kept only after an error.
    **settings
        The keys of a study file's ``[cluster]`` table, such as ``workers``, ``threads``,
        ``memory``, ``walltime``, ``queue`` or ``address``. They override the profile.

    Yields
    ------
    distributed.Client
        The default client while the block runs.

    Raises
    ------
    InputError
        If a setting is unknown or invalid.
    ClusterError
        If workers do not arrive, or are all lost, for ``wait_timeout``.

    Examples
    --------
    >>> with cluster(workers=2) as client:
    ...     len(client.nthreads())
    2
    """
    named: dict[str, object] = {
        key: value for key, value in [("kind", kind), ("profile", profile)] if value
    }
    checked = load_settings(named | settings)
    if folder is None and checked.is_queue:
        folder = "opinf-dask-cluster"
    with start(checked, folder) as client:
        yield client


@contextmanager
def start(settings: ClusterSettings, folder: str | Path | None) -> Iterator[Client]:
    """Like `cluster`, from validated settings. Logs go to ``folder/logs``."""
    with cleanup_stack() as stack:
        if settings.kind == "scheduler":
            yield stack.enter_context(join(settings))
        else:
            place = Path(folder) if folder is not None else stack.enter_context(_temporary_folder())
            yield stack.enter_context(launch(settings, place.absolute()))


@contextmanager
def _temporary_folder() -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="opinf-dask-"))
    keep = False
    try:
        yield folder
    except Exception:
        keep = True  # the logs may explain it
        raise
    finally:
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)

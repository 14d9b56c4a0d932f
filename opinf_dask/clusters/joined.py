"""Joining a scheduler that somebody else runs, and leaving it as it was."""

import json
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from distributed import Client, Scheduler, Security, Worker, WorkerPlugin
from distributed.threadpoolexecutor import ThreadPoolExecutor
from threadpoolctl import ThreadpoolController

from opinf_dask.clusters.settings import ClusterSettings
from opinf_dask.clusters.watchdog import Watchdog
from opinf_dask.errors import ClusterError, InputError, warn

_DEFAULT_TTL = 300  # seconds: the default of Dask's distributed.scheduler.worker-ttl
_CONNECT_TIMEOUT = 30  # seconds: the default of Dask's distributed.comm.timeouts.connect


class BlasThreads(WorkerPlugin):
    """Limits BLAS threads on present and future workers, until it is unregistered.

    MKL and OpenMP keep a limit for each thread, and a plugin does not run in the threads that
    run tasks. So the worker's executor is made to set their limit around each task.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def setup(self, worker: Worker) -> None:
        import scipy.linalg  # noqa: F401  (SciPy has its own BLAS, and only a loaded one is found)

        libraries = ThreadpoolController()
        per_thread = libraries.select(internal_api=["mkl", "openmp"])
        self._limits, self._active = libraries.limit(limits=self.threads), True

        def limited(task: Callable[..., object], *args: object, **options: object) -> object:
            with per_thread.limit(limits=self.threads if self._active else None):
                return task(*args, **options)

        self._submit = worker.executor.submit
        self._wrapper = partial(self._submit, limited)
        if per_thread.lib_controllers and isinstance(worker.executor, ThreadPoolExecutor):
            vars(worker.executor)["submit"] = self._wrapper

    def teardown(self, worker: Worker) -> None:
        self._active = False
        if worker.executor.submit is self._wrapper:  # or another run has wrapped ours in turn
            vars(worker.executor)["submit"] = self._submit
        self._limits.restore_original_limits()


@contextmanager
def join(settings: ClusterSettings) -> Iterator[Client]:
    """A client of the running scheduler that ``settings`` names."""
    security = _security(settings)
    address = settings.address or _read_address(settings.scheduler_file, settings.wait_seconds)
    # A client that fails to start keeps its event loop until it is collected, and closing it
    # from the collector can deadlock the next client. Making it in two steps lets us close it.
    client = Client.__new__(Client)
    try:
        timeout = min(settings.wait_seconds, _CONNECT_TIMEOUT)
        Client.__init__(client, address, security=security, timeout=timeout)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        with suppress(AttributeError):  # it failed before it had a loop
            client.close()
        raise ClusterError(
            f"Cannot join the scheduler at {address}: {error}. Check that it runs, and that "
            "tls_ca_file, tls_cert and tls_key are given if it uses TLS."
        ) from None

    def count_workers() -> int:
        # A failed poll is repeated; the client itself notices a lost scheduler.
        with suppress(OSError):
            if client.status == "running":
                return len(client.sync(client.nthreads, callback_timeout=5))
        return 0

    advice = f"See the logs of the scheduler at {address} and of its workers."
    watchdog = Watchdog(client, settings.wait_seconds, count_workers, lambda: advice, interval=1)
    plugin = f"opinf-dask-threads-{uuid.uuid4().hex}"
    try:
        watchdog.wait_for(settings.min_workers or 1)
        _warn_of_unsuitable_settings(client)
        client.register_plugin(BlasThreads(settings.threads), name=plugin)
        with watchdog.running():
            yield client
    except Exception as error:
        if client.status == "running":
            raise
        raise ClusterError(f"The connection to the scheduler was lost. {advice}") from error
    finally:
        if client.status == "running":
            # A worker in the middle of a solve cannot answer; it removes the plugin afterwards.
            with suppress(OSError, ValueError, KeyError):
                client.sync(client.unregister_worker_plugin, plugin, callback_timeout=2)
        client.close()


def _security(settings: ClusterSettings) -> Security | None:
    files = {
        "tls_ca_file": settings.tls_ca_file,
        "tls_client_cert": settings.tls_cert,
        "tls_client_key": settings.tls_key,
    }
    given = {key: str(path) for key, path in files.items() if path is not None}
    for path in given.values():
        if not Path(path).is_file():
            raise InputError(f"The TLS file {path} does not exist. Correct its path.")
    return Security(require_encryption=True, **given) if given else None


def _read_address(file: Path | None, timeout: float) -> str:
    """Wait for a scheduler that is still starting; Dask's own wait has no limit."""
    deadline = time.monotonic() + min(timeout, _CONNECT_TIMEOUT)
    while True:
        try:
            return str(json.loads(Path(str(file)).read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"No scheduler address in {file} ({error}). "
                    "Start one with: dask scheduler --scheduler-file FILE"
                ) from None
        time.sleep(0.1)


def _warn_of_unsuitable_settings(client: Client) -> None:
    def worker_ttl(dask_scheduler: Scheduler) -> float | None:
        return dask_scheduler.worker_ttl

    ttl = client.run_on_scheduler(worker_ttl)
    if ttl and ttl <= _DEFAULT_TTL:
        warn(
            f"This scheduler restarts a worker that is silent for {ttl:g} s, as it is during a "
            "long solve. Start the scheduler with DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL=None."
        )
    if any(threads > 1 for threads in client.nthreads().values()):
        warn(
            "Some workers run several tasks at once, which multiplies their memory, while dense "
            "solves run one at a time. Start workers with --nthreads 1, and more of them."
        )

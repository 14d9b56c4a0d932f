import signal

import pytest

from opinf_dask.clusters.signals import cleanup_stack
from tests.clusters.support import alive, busy_driver, eventually


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "status"),
    [
        (signal.SIGINT, -signal.SIGINT),
        (signal.SIGTERM, 143),
        (signal.SIGUSR2, 128 + signal.SIGUSR2),  # LSF's run limit
        (signal.SIGKILL, -signal.SIGKILL),
    ],
)
def test_a_worker_inside_a_solve_ends_with_its_driver(number, status, tmp_path):
    # A runner in the background ignores SIGINT, and the driver would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with busy_driver(tmp_path, workers=1) as (driver, worker):
            supervisor = worker.parent()
            driver.send_signal(number)
            _, errors = driver.communicate(timeout=60)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert driver.returncode == status
    eventually(lambda: not alive(worker) and not alive(supervisor))
    if number == signal.SIGINT:
        assert errors.count("Traceback") == 1
        assert errors.endswith("KeyboardInterrupt\n")
    else:
        assert errors == ""
    if number != signal.SIGKILL:
        assert not list(tmp_path.glob("private-*"))


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU"])
def test_a_signal_waits_for_the_clean_up(name):
    number = getattr(signal, name)
    before = signal.signal(number, signal.SIG_DFL)
    steps = []

    def clean_up():
        signal.raise_signal(number)
        steps.append("finished")

    with pytest.raises(SystemExit, match=str(128 + number)), cleanup_stack() as stack:
        stack.callback(clean_up)
    assert steps == ["finished"]
    assert signal.signal(number, before) == signal.SIG_DFL

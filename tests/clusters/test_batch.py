import json
import subprocess
import sys

import pytest

from opinf_dask.clusters.batch import batch_script, submit, worker_command, worker_script
from opinf_dask.clusters.settings import QUEUES, load_settings
from opinf_dask.errors import ClusterError, InputError
from tests.clusters.support import AWKWARD

SITE = {
    "walltime": "90m",
    "workers": 8,
    "workers_per_job": 2,
    "threads": 3,
    "memory": "8GiB",
    "queue": "long",
    "account": "a-1",
}
DIRECTIVES = {
    "slurm": ("#SBATCH", "-p long", "-A a-1", "--cpus-per-task=6", "--mem=16G", "-t 01:30:00"),
    "pbs": ("#PBS", "-q long", "-A a-1", "-l select=1:ncpus=6:mem=16GB", "-l walltime=01:30:00"),
    "sge": ("#$", "-q long", "-P a-1", "-l h_rt=01:30:00", "-cwd"),
    "lsf": ("#BSUB", "-q long", '-P "a-1"', "-n 6", "-W 01:30", "-o opinf-worker-%J.log"),
}


@pytest.mark.parametrize("kind", QUEUES)
def test_worker_directives(kind, tmp_path):
    prefix, *options = DIRECTIVES[kind]
    script = worker_script(load_settings(SITE | {"kind": kind}), tmp_path / "out", "plan", "1")
    assert {f"{prefix} {option}" for option in options} <= set(script.splitlines())
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", QUEUES)
def test_values_reach_the_command_unchanged(kind, tmp_path, monkeypatch):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    monkeypatch.chdir(folder)
    text = "`echo a` $(echo b) 'c' \"d\" \\ é"
    site = {"kind": kind, "environment": {"A": text}, "prologue": ["export B=$((1 + 2))"]}
    code = "import json, os, sys; e = os.environ; print(json.dumps([e['A'], e['B'], os.getcwd(), "
    command = [sys.executable, "-c", code + "sys.argv[1]]))", text]
    script = batch_script(load_settings(SITE | site), command, folder)
    output = subprocess.check_output(["bash"], input=script.encode(), cwd=tmp_path)
    assert json.loads(output) == [text, "3", str(folder), text]


def test_driver_has_its_own_resources(tmp_path):
    site = {
        "kind": "slurm",
        "directives": ["--qos=big"],
        "skip_directives": ["--mem"],
        "driver": {"cores": 2, "walltime": "2d", "queue": "serial"},
    }
    script = batch_script(load_settings(SITE | site), ["true"], tmp_path)
    for option in ("--cpus-per-task=2", "-t 48:00:00", "-p serial", "--qos=big"):
        assert f"#SBATCH {option}\n" in script
    assert "--mem" not in script


def test_allocation_holds_workers_and_driver(tmp_path):
    site = {"kind": "slurm", "mode": "allocation", "driver": {"memory": "20GiB"}}
    settings = load_settings(SITE | site)
    script = batch_script(settings, ["true"], tmp_path)
    for option in ("--ntasks=5", "--cpus-per-task=6", "--mem-per-cpu=2868M"):
        assert f"#SBATCH {option}\n" in script
    assert "--mem=" not in script
    assert "-n 1" not in script
    assert " ".join(worker_command(settings, "plan", "1")).startswith(
        "srun --ntasks=4 --cpus-per-task=6 "
    )


def test_allocation_asks_for_what_is_used(tmp_path, monkeypatch):
    site = {"kind": "slurm", "mode": "allocation", "walltime": "1h", "memory": "1GiB"}
    settings = load_settings(site | {"workers": 2, "threads": 2})
    script = batch_script(settings, ["true"], tmp_path)
    for option in ("--ntasks=3", "--cpus-per-task=2", "--mem-per-cpu=1024M"):  # 2 + 4 GiB
        assert f"#SBATCH {option}\n" in script
    # The driver's task is kept free, but only where the allocation has one.
    for tasks, cores, started in [(3, 2, 3), (9, 2, 3), (2, 2, 2), (4, 1, 2)]:
        monkeypatch.setenv("SLURM_NTASKS", str(tasks))
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", str(cores))
        assert " ".join(worker_command(settings, "plan", "1")).startswith(
            f"srun --ntasks={started} "
        )


def test_refusals(tmp_path, monkeypatch):
    slurm = load_settings(SITE | {"kind": "slurm"})
    with pytest.raises(InputError, match="no job scripts"):
        batch_script(load_settings({}), ["true"], tmp_path)
    with pytest.raises(InputError, match="line break"):
        batch_script(slurm, ["true"], tmp_path / "a\nb")
    with pytest.raises(InputError, match="without %"):
        batch_script(slurm, ["true"], tmp_path / "100%j")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ClusterError, match="Cannot run sbatch"):
        submit(slurm, ["true"], tmp_path)


def test_writing_a_script_leaves_ctrl_c_alone():
    code = (
        "import signal; signal.signal(signal.SIGINT, print);"
        "from opinf_dask.clusters import batch, settings;"
        "batch.batch_script(settings.ClusterSettings(kind='slurm', walltime='1h'), ['true'], '.');"
        "print(signal.getsignal(signal.SIGINT) is print)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True\n"

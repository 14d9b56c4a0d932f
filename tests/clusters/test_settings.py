import subprocess
import sys
from datetime import timedelta

import pytest

from opinf_dask.clusters.batch import batch_script, worker_script
from opinf_dask.clusters.settings import ClusterSettings, load_settings
from opinf_dask.errors import InputError
from tests.clusters.support import ROOT

SLURM = {"kind": "slurm", "walltime": "1h"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"wokers": 2}, "did you mean 'workers'"),
        (SLURM | {"partition": "long"}, "did you mean 'queue'"),
        (SLURM | {"driver": {"core": 2}}, "driver: unknown key 'core'; did you mean 'cores'"),
        ({"kind": "slrum"}, "kind: .*'slurm'"),
        ({"workers": 0}, "workers: "),
        ({"workers": True}, "workers: "),
        ({"workers": 2, "min_workers": 3}, "min_workers exceeds"),
        ({"memory": 4}, "4 bytes cannot hold"),
        ({"queue": "long"}, "queue has no effect with kind = 'local'"),
        ({"kind": "scheduler"}, "exactly one of address and scheduler_file"),
        ({"kind": "scheduler", "address": "a:1", "tls_key": "k"}, "needs tls_ca_file"),
        ({"kind": "slurm"}, "needs a walltime"),
        (SLURM | {"walltime": 60}, "needs a unit"),
        (SLURM | {"walltime": "10:00"}, "not a duration"),
        (SLURM | {"lifetime": "2h"}, "shorter than walltime"),
        (SLURM | {"node_timeout": "1s"}, "at least 5 s"),
        (SLURM | {"workers": 3, "workers_per_job": 2}, "multiple"),
        (SLURM | {"kind": "pbs", "mode": "allocation"}, "needs kind = 'slurm'"),
        (SLURM | {"queue": "a b"}, "not a name"),
        (SLURM | {"account": "a\n"}, "not a name"),
        (SLURM | {"directives": ["--qos=a\necho b"]}, "line break"),
        (SLURM | {"directives": ["#SBATCH --qos=a"]}, "the option alone"),
        (SLURM | {"environment": {"A;B": "c"}}, "not a variable name"),
        ({"profile": "absent"}, "looked for .*absent.toml"),
    ],
)
def test_bad_settings_name_their_cause(table, message):
    with pytest.raises(InputError, match=message):
        load_settings(table)


@pytest.mark.parametrize("text", ["36h", "1.5d", "2160m", "36:00:00", "1-12:00:00"])
def test_durations(text):
    assert load_settings(SLURM | {"walltime": text}).walltime == timedelta(hours=36)


def test_study_overrides_profile(tmp_path):
    (tmp_path / "sites").mkdir()
    (tmp_path / "sites" / "café.toml").write_text(
        'kind = "slurm"\nwalltime = 01:30:00\nqueue = "short"\nscratch = "tmp"\n'
        '[driver]\ncores = 3\nmemory = "2GiB"\n'
    )
    table = {"profile": "sites/café", "queue": "long", "driver": {"cores": 5}}
    settings = ClusterSettings.model_validate(table, context={"base": tmp_path})
    assert (settings.kind, settings.queue) == ("slurm", "long")
    assert settings.walltime == timedelta(minutes=90)
    assert (settings.driver.cores, settings.driver.memory) == (5, 2**31)
    assert settings.scratch == tmp_path / "sites" / "tmp"
    reloaded = ClusterSettings.model_validate_json(settings.model_dump_json())
    assert reloaded == settings.model_copy(update={"profile": None})


def test_profile_in_the_config_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    profiles = tmp_path / "opinf-dask" / "profiles"
    profiles.mkdir(parents=True)
    (profiles / "desk.toml").write_text("[cluster]\nworkers = 7")
    (profiles / "typo.toml").write_text("treads = 7")
    assert load_settings({"profile": "desk"}).workers == 7
    with pytest.raises(InputError, match=r"typo\.toml: .*did you mean 'threads'"):
        load_settings({"profile": "typo"})


@pytest.mark.parametrize("path", sorted(ROOT.glob("cluster/*.toml")), ids=lambda path: path.stem)
def test_example_profiles(path, tmp_path):
    settings = load_settings({"profile": path})
    assert settings.profile == path
    if settings.is_queue:
        scripts = batch_script(settings, ["true"], tmp_path)
        scripts += worker_script(settings, tmp_path, tmp_path / "plan.json", "1")
        subprocess.run(["bash", "-n"], input=scripts, text=True, check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="sets the CPU affinity")
def test_default_workers_follow_the_affinity():
    code = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]);"
        "from opinf_dask.clusters.settings import ClusterSettings;"
        "print(ClusterSettings().worker_count)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"

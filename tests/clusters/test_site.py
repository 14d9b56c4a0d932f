"""What a site's jobqueue.yaml may and may not change."""

import dask
import pytest

from opinf_dask.clusters.batch import worker_script
from opinf_dask.clusters.settings import QUEUES, load_settings
from opinf_dask.errors import InputError

STUDY = {"walltime": "2h", "threads": 2, "memory": "8GiB", "queue": "mine", "account": "me"}
OVERRULING = {
    "slurm": {
        "job-cpu": 36,
        "job-mem": "1G",
        "job-extra-directives": ["-c36 --mem-per-cpu=1G", "--time=5", "--partition=site"],
        "job-directives-skip": ["--mem", "-t "],
    },
    "pbs": {
        "resource-spec": "select=2:ncpus=36:mem=1GB",
        "job-extra-directives": ["-l walltime=00:05:00,mem=1gb", "-q site"],
    },
    "sge": {"resource-spec": "h_rt=300", "job-extra-directives": ["-q site"]},
    "lsf": {"ncpus": 36, "mem": 10**9, "job-extra-directives": ['-R "rusage[mem=1]"', "-W 5"]},
}


def script(kind, site, **study):
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in site.items()}):
        return worker_script(load_settings({"kind": kind} | study), "out", "plan.json", "1")


def options(*arguments, **study):
    lines = script(*arguments, **study).partition("\n\n")[0].splitlines()[1:]
    return [line.partition(" ")[2] for line in lines]


@pytest.mark.parametrize("kind", QUEUES)
def test_what_the_study_states_wins(kind, tmp_path):
    site = {"queue": "site", "account": "site", "project": "site", "walltime": "00:05:00"}
    site |= {"log-directory": str(tmp_path / "logs")}
    assert script(kind, site | OVERRULING[kind], **STUDY) == script(kind, {}, **STUDY)
    assert not (tmp_path / "logs").exists()


def test_the_site_fills_in_the_rest():
    site = {
        "queue": "site",
        "account": "lab",
        "job-extra-directives": ["--qos=low", "--constraint=new", "--exclusive", "--mem=0"],
        "job-directives-skip": ["--mem"],
        "job-script-prologue": ["module load site"],
    }
    study = {"walltime": "1h", "directives": ["-q high"], "skip_directives": ["--exclusive"]}
    found = set(options("slurm", site, **study))
    assert {"-p site", "-A lab", "--constraint=new", "--mem=0", "-q high"} <= found
    assert not {"--qos=low", "--exclusive", "--mem=4G"} & found
    assert "\nmodule load site\nmine\n" in script("slurm", site, **study, prologue=["mine"])


def test_a_directive_replaces_the_generated_one():
    found = options("slurm", {}, **STUDY, directives=["--mem-per-cpu=1G"])
    assert [option for option in found if "mem" in option] == ["--mem-per-cpu=1G"]


@pytest.mark.parametrize(
    ("kind", "site", "wanted"),
    [
        (
            "pbs",
            "select=1:ncpus=36:model=a,place=pack",
            "select=1:ncpus=2:mem=8192MB:model=a place=pack",
        ),
        ("pbs", "nodes=1:ppn=36:ib,mem=1gb", "nodes=1:ppn=2:ib mem=8192MB"),
        ("sge", "m_mem_free=1G,arch=lx", "m_mem_free=4096M arch=lx"),
    ],
)
def test_a_site_names_the_resources_and_the_study_sizes_them(kind, site, wanted):
    slots = ["-pe smp 36"] if kind == "sge" else []
    found = options(kind, {"resource-spec": site, "job-extra-directives": slots}, **STUDY)
    resources = {option[3:] for option in found if option.startswith("-l ") and "02:" not in option}
    assert resources == set(wanted.split())
    assert ("-pe smp 2" in found) == (kind == "sge")


@pytest.mark.parametrize(
    ("line", "limit", "reserved"),
    [
        ("", 8 * 10**6, 8000),
        ("LSF_UNIT_FOR_LIMITS=KB", 8 * 10**6, 8 * 10**6),
        ("LSF_UNIT_FOR_LIMITS=GB", 8, 8),
    ],
)
def test_lsf_reserves_the_memory_that_it_limits(line, limit, reserved, tmp_path, monkeypatch):
    (tmp_path / "lsf.conf").write_text(line)
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    found = options("lsf", {}, walltime="1h", memory="8GB")
    assert {f"-M {limit}", f'-R "rusage[mem={reserved}]"'} <= set(found)


def pbs_resources(*directives, site=None):
    found = options("pbs", site or {}, **STUDY, directives=list(directives))
    return {option[3:] for option in found if option.startswith("-l ") and "02:" not in option}


@pytest.mark.parametrize(
    ("directives", "wanted"),
    [
        (["-l mem=16gb"], "select=1:ncpus=2:mem=16gb"),
        (["-l ncpus=4,place=pack"], "select=1:ncpus=4:mem=8192MB place=pack"),
        (["-l select=1:ncpus=4", "-l mem=1gb"], "select=1:ncpus=4:mem=1gb"),
        (["-l ncpus=4,mem=1gb"], "ncpus=4,mem=1gb"),
        (["-l nodes=1:ppn=4"], "nodes=1:ppn=4 mem=8192MB"),
    ],
)
def test_pbs_gets_no_resource_of_a_host_beside_select(directives, wanted):
    assert pbs_resources(*directives) == set(wanted.split())


def test_pbs_resources_of_the_site_join_select_and_those_of_several_chunks_are_refused():
    site = {"job-extra-directives": ["-l ngpus=1"]}
    assert pbs_resources(site=site) == {"select=1:ncpus=2:mem=8192MB:ngpus=1"}
    with pytest.raises(InputError, match="-l mem beside -l select=2"):
        pbs_resources("-l select=2:ncpus=4", "-l mem=1gb")


@pytest.mark.parametrize("switch", ["highmem", "highmem=true", "highmem=1", "bigmem=FALSE"])
def test_a_grid_engine_switch_is_no_size(switch):
    found = options("sge", {"resource-spec": f"{switch},h_vmem=1.5G"}, **STUDY)
    assert {f"-l {switch}", "-l h_vmem=8192M"} <= set(found)

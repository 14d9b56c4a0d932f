"""The command line. Each command imports what it needs, so that ``--help`` is instant."""

from __future__ import annotations

import contextlib
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opinf_dask._version import __version__
from opinf_dask.errors import InputError, OpInfError, StoreError

if TYPE_CHECKING:
    from opinf_dask.studies.record import Record
    from opinf_dask.studies.terminal import Terminal

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Study = Annotated[str, typer.Argument(metavar="STUDY.toml", help="The study file.")]
Directory = Annotated[str, typer.Argument(metavar="DIR", help="A study's output folder, or URL.")]
Out = Annotated[
    str | None,
    typer.Option(
        "--out", metavar="DIR", help="The output folder, or an fsspec URL.  [default: runs/STUDY]"
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Replace a key of the study, as in --set training.tol=1e-4. Repeatable.",
    ),
]


def main() -> None:
    """The entry point of ``opinf-dask``."""
    app(prog_name="opinf-dask")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"opinf-dask {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve a parametric Lyapunov or Riccati equation at any number of parameter values.

    To begin: opinf-dask init, then opinf-dask run study.toml
    """


@contextlib.contextmanager
def _command() -> Iterator[Terminal]:
    """Turn expected errors and stop signals into one message and an exit status."""
    from opinf_dask.clusters.signals import cleanup_stack
    from opinf_dask.studies.terminal import Terminal

    terminal = Terminal()
    try:
        with cleanup_stack(), terminal.showing_warnings():
            yield terminal
    except BrokenPipeError:
        raise
    except (OpInfError, OSError, MemoryError) as error:
        terminal.note(str(error) or "There is not enough memory.", "Error", "bold red")
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
    except (KeyboardInterrupt, SystemExit) as stop:
        if isinstance(stop.__context__, BrokenPipeError):  # as in status | head
            raise
        terminal.note("What was finished is kept. Run it again to resume.", "Stopped", "bold red")
        code = getattr(stop, "code", INTERRUPTED)
        raise typer.Exit(code if isinstance(code, int) and code else FAILED) from None


def _out(study: str, out: str | None) -> str:
    return str(Path("runs", Path(study.replace("\\", "/")).stem)) if out is None else out


def _conclude(record: Record, terminal: Terminal) -> None:
    failures = {"failed solves": "\n".join(record.failures)} if record.failures else {}
    terminal.facts(record.summary | failures, f"\n{record.title}")
    if record.shortfall:
        terminal.note(record.shortfall, "\nNOT CONVERGED", "bold red")
    for doubt in record.doubts:
        terminal.note(doubt, "\nDO NOT TRUST", "bold red")
    if record.shortfall:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def init(
    study: Annotated[
        str, typer.Argument(metavar="STUDY.toml", help="The file to write.")
    ] = "study.toml",
) -> None:
    """Write a commented study that runs as it stands."""
    with _command() as terminal:
        path = Path(study).expanduser()
        path = path / "study.toml" if path.is_dir() or study.endswith("/") else path
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with path.open("xb") as file:
                file.write(Path(__file__).with_name("template.toml").read_bytes())
        except FileExistsError:
            raise InputError(f"{path} exists and is left untouched. Name another file.") from None
        terminal.say(f"Wrote {path}. Run it with: opinf-dask run {shlex.quote(str(path))}")


@app.command()
def check(study: Study, overrides: Overrides = None) -> None:
    """Validate a study, time one solve, and estimate the costs."""
    with _command() as terminal:
        from opinf_dask.cli.costs import describe_study, estimate_costs
        from opinf_dask.studies.plan import StudyFile
        from opinf_dask.studies.running import prepare

        file = StudyFile.read(study, overrides or ())
        training, queries = prepare(file)
        terminal.facts(describe_study(file, training, queries), f"{file.title}: valid")
        terminal.facts(estimate_costs(file, training, queries, terminal), "Estimated costs")


@app.command()
def run(study: Study, out: Out = None, overrides: Overrides = None) -> None:
    """Train a model, sweep it and write a report, or resume.

    The exit status is 3 if everything was written, but the model misses its tolerance.
    """
    with _command() as terminal:
        from opinf_dask.studies.folder import Folder
        from opinf_dask.studies.plan import StudyFile
        from opinf_dask.studies.running import run_study

        file = StudyFile.read(study, overrides or ())
        _conclude(run_study(file, Folder.at(_out(study, out)), terminal), terminal)


@app.command()
def submit(
    study: Study,
    out: Out = None,
    overrides: Overrides = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the batch script and submit nothing.")
    ] = False,
) -> None:
    """Run a study as a job of the queue that it names."""
    with _command() as terminal:
        from opinf_dask.cli.status import is_queued
        from opinf_dask.clusters import batch
        from opinf_dask.studies.folder import Folder
        from opinf_dask.studies.plan import StudyFile
        from opinf_dask.studies.running import admit, prepare
        from opinf_dask.studies.session import Session

        file, folder = StudyFile.read(study, overrides or ()), Folder.at(_out(study, out))
        settings, path = file.study.cluster, str(file.document.path.absolute())
        # -P keeps the working directory's module names from shadowing others.
        command = [sys.executable, "-P", "-m", "opinf_dask", "run", path, "--out", folder.location]
        command += [f"--set={entry}" for entry in overrides or ()]
        with file.document.at("cluster"):
            script = batch.batch_script(settings, command, folder.local)
        prepared = prepare(file)
        if dry_run:
            sys.stdout.write(script)
            return
        with folder.claimed() as record:
            if record.state == "submitted" and is_queued(record):
                raise StoreError(
                    f"Job {record.job} is already waiting to write to {folder.location}. "
                    "Wait for it, cancel it, or choose another folder."
                )
            admit(Session(folder, record, terminal), *prepared)
            record.job, record.queue = batch.submit(settings, command, folder.local), settings.kind
            record.title, record.state, record.progress = file.title, "submitted", None
            record.stage = record.error = record.shortfall = ""
            folder.save(record)
        watch = f"opinf-dask status {shlex.quote(_out(study, out))}"
        terminal.say(f"Submitted job {record.job}. Follow it with: {watch}")


@app.command()
def status(directory: Directory) -> None:
    """Show the stage, counts, failures and time left of a run."""
    with _command() as terminal:
        from opinf_dask.cli.status import report_status
        from opinf_dask.studies.folder import Folder

        title, facts = report_status(Folder.at(directory))
        terminal.facts(facts, title)


@app.command()
def sweep(
    study: Study,
    out: Out = None,
    model: Annotated[
        str | None,
        typer.Option(
            "--model",
            metavar="PATH",
            help="A saved model, or a folder that holds one.  [default: DIR/model.zarr]",
        ),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Sweep and analyze a saved model, without training."""
    with _command() as terminal:
        from opinf_dask.studies.folder import Folder
        from opinf_dask.studies.plan import StudyFile
        from opinf_dask.studies.running import sweep_study

        file = StudyFile.read(study, overrides or ())
        _conclude(sweep_study(file, Folder.at(_out(study, out)), model, terminal), terminal)


@app.command()
def report(directory: Directory) -> None:
    """Write DIR/report.html from the stores in DIR."""
    with _command() as terminal:
        from opinf_dask.studies.folder import Folder
        from opinf_dask.studies.reporting import rewrite_report

        terminal.say(f"Wrote {rewrite_report(Folder.at(directory), terminal)}")

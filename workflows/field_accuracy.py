"""Does training pay on problems as their fields pose them? Prints a Markdown table.

    python -m workflows.field_accuracy [NAME ...]

Needs an idle machine. `weights` is included if OPINF_DASK_DATA names the folder of its matrices.
"""

import argparse
import time
from functools import partial

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import opinf_dask as od
from workflows import field_problems, reference_models

NAMES = ["bicycle", "weights", "power_grid", "dampers", "random_field", "plume", "inclusions"]
HEADER = ["problem", "n", "method", "solves", "largest error", "estimate ≥ error", "training"]
HEADER += ["300 solves + 5 s", "a point", "solve / point", "exact sweep / point"]


def seconds(function, *arguments) -> float:
    """The time of one call."""
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def point_seconds(model, known) -> float:
    """On one core, with an output and its error, in a sweep of about a second."""

    def sweep(count: int) -> None:
        found = od.sweep(model, known.sample(count, "random"), {"total": od.outputs.Trace()})
        found[["total", "total_error", "error_estimate", "status"]].compute()

    count = 16
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        # The second timing is free of what is done once, such as compiling.
        while seconds(sweep, count) < 1 or (spent := seconds(sweep, count)) < 1:
            count *= 4
    return spent / count


def row(name: str, posed) -> list[str]:
    """Train with default settings, and check at 50 random points."""
    problem = field_problems.build(posed())
    known, tol = problem.parameters, 1e-4 if problem.n <= 120 else 1e-3
    points = known.sample(50, "random", seed=12345)
    some = [{key: points[key].values[i] for key in known} for i in range(9)]
    solve = np.median([seconds(partial(problem.solve, **point)) for point in some])
    start = time.perf_counter()
    model = od.train(problem, tol)
    training = time.perf_counter() - start
    found = od.validate(model, od.solve_snapshots(problem, points))
    point = point_seconds(model, known)
    exact = point if model.method == "exact" else point_seconds(problem, known)
    return [
        name,
        str(problem.n),
        model.method
        + f", {model.rank}" * model.trained
        + ", not converged" * (not model.converged),
        str(model.history.attrs["solves"]),
        f"{found.error.max():.0e}",
        f"{(found.error_estimate >= found.error).mean():.0%}",
        f"{training:.1f} s",
        f"{300 * solve + 5:.1f} s",
        f"{1e3 * point:.2g} ms",
        f"{solve / point:.1f}",
        f"{exact / point:.1f}",
    ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help=f"out of: {', '.join(NAMES)}")
    print("| " + " | ".join(HEADER) + " |\n" + "|---" * len(HEADER) + "|")
    for name in parser.parse_args().names or NAMES:
        posed = getattr(field_problems, name)
        if name == "weights":
            if (data := reference_models.data_folder()) is None:
                continue
            posed = partial(posed, data)
        print("| " + " | ".join(row(name, posed)) + " |", flush=True)


if __name__ == "__main__":
    main()

"""Does `train` deliver its tolerance, and is its error estimate honest? Prints Markdown tables.

    python -m workflows.accuracy [--seeds 3] [NAME ...]

The rail and the chip are included if OPINF_DASK_DATA names their folder. The exit status is 1 if a
tolerance is missed.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import opinf_dask as od
from workflows import paper_problems, reference_models


@dataclass(frozen=True)
class Trial:
    """One training run, measured at unseen points."""

    model: od.Model
    error: np.ndarray
    estimate: np.ndarray

    @property
    def solves(self) -> int:
        return self.model.history.attrs["solves"]


def cases() -> dict[str, tuple[Callable, float]]:
    """Each problem with its tolerance."""
    found = {
        "lyapunov": (paper_problems.lyapunov, 1e-6),
        "discrete": (paper_problems.discrete_lyapunov, 1e-6),
        "coupled": (paper_problems.coupled_lyapunov, 1e-6),
        "riccati": (paper_problems.riccati, 1e-6),
        "blocks": (reference_models.conductivity_blocks, 1e-3),
    }
    if (data := reference_models.data_folder()) is not None:
        found["rail"] = (partial(reference_models.rail, data), 1e-5)
        found["thermal"] = (partial(reference_models.thermal, data), 1e-5)
    return found


def unseen(problem, count: int = 100) -> od.Snapshots:
    """Random points, and up to 16 corners of the domain, where errors tend to peak."""
    known = problem.parameters
    random = known.sample(count, "random", seed=12345)
    corners = known.probes(most := 16)[most:]
    columns = {name: np.append(random[name], corners[:, i]) for i, name in enumerate(known)}
    return od.solve_snapshots(problem, od.points(**columns))


def trial(problem, tol: float, seed: int, test: od.Snapshots) -> Trial:
    """Train, and validate."""
    model = od.train(problem, tol, seed=seed)
    found = od.validate(model, test)
    return Trial(model, found.error.values, found.error_estimate.values)


def random_needs(
    problem, tol: float, seed: int, test: od.Snapshots, start: int, most: int
) -> float:
    """The fewest random snapshots, in steps of 25%, whose best rank meets `tol` on `test`."""
    pool = od.solve_snapshots(problem, problem.parameters.sample(most, "random", seed))
    count = start
    with warnings.catch_warnings(action="ignore", category=od.OpInfWarning):
        while count <= most:
            model = od.fit(pool[:count], min(count, 2 * start), method="galerkin", normalize=True)
            if od.validate(model, test).error.max() <= tol:
                return count
            count += max(1, count // 4)
    return np.inf


def imported_ratio(problem, rank: int) -> float:
    """The mean error over the projection error, from 40 solutions and nothing else."""
    sample = problem.parameters.sample
    solved = od.solve_snapshots(problem, sample(40, "random", seed=0))
    factors = [np.asarray(X) if X.frame is None else (X.frame, X.core) for X in solved]
    imported = od.import_snapshots(factors, solved.points, solved.origin.structure)
    test = od.solve_snapshots(problem, sample(100, "random", seed=1))
    found = od.validate(od.fit(imported, rank), test)
    return float(found.error.mean() / found.projection_error.mean())


def span(values, form: str = ".0f") -> str:
    """The range of some numbers."""
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def main() -> int:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help=f"out of: {', '.join(cases())}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-random", action="store_true", help="skip the random sampling")
    options = parser.parse_args()
    chosen = {name: cases()[name] for name in options.names or cases()}
    header = ["problem", "n", "tol", "largest error", "estimate ≥ error", "median estimate / error"]
    header += ["rank", "solves", "random needs"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    missed = False
    for name, (build, tol) in chosen.items():
        problem = build()
        test = unseen(problem)
        trials = [trial(problem, tol, seed, test) for seed in range(options.seeds)]
        missed |= any(t.error.max() > tol or not t.model.converged for t in trials)
        random = ""
        if not options.no_random:
            rank, most = trials[0].model.rank, min(8 * trials[0].solves, 400)
            needs = np.median([random_needs(problem, tol, s, test, rank, most) for s in range(3)])
            random = f"{needs:.0f}" if np.isfinite(needs) else f"over {most}"
        cells = [
            name,
            str(problem.n),
            f"{tol:.0e}",
            f"{max(t.error.max() for t in trials):.1e}",
            f"{min(np.mean(t.estimate >= t.error) for t in trials):.0%}",
            span([np.median(t.estimate) / np.median(t.error) for t in trials], ".1f"),
            span([t.model.rank for t in trials]),
            span([t.solves for t in trials]),
            random,
        ]
        print("| " + " | ".join(cells) + " |", flush=True)
    print("\n| problem | rank | imported: error / projection error |\n|---|---|---|")
    for name, rank in {"lyapunov": 8, "discrete": 6, "coupled": 8, "riccati": 6}.items():
        if name in chosen:
            print(
                f"| {name} | {rank} | {imported_ratio(chosen[name][0](), rank):.2f} |", flush=True
            )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

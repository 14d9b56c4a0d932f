"""Our errors and times beside those of Wen, Li and Zhang (arXiv:2511.16033), at their sizes.

    python workflows/reproduce_paper.py

Errors are mean relative Frobenius errors at unseen, uniformly random points. The published times
are from another machine, in MATLAB. The exit status is 1 if a published error is missed.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import opinf_dask as od

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from workflows import paper_problems
from workflows.benchmarks.harness import median_seconds, timed

QUERIES = 10_000
# Without a published figure, "on a par with Galerkin" is taken to mean within this factor.
PAR = 1.5


@dataclass(frozen=True)
class Case:
    """A problem, its training points, and what the paper reports: the error by rank, and times."""

    problem: Callable
    snapshots: int
    equally_spaced: bool
    errors: dict[int, float | None]
    offline: float | None = None
    online: float | None = None


CASES = {
    "1 Lyapunov": Case(paper_problems.lyapunov, 200, True, {4: 6.77e-5, 8: 3.96e-8}, 122.44, 2.04),
    "2 discrete": Case(
        paper_problems.discrete_lyapunov, 80, False, {3: 1.33e-3, 6: 3.04e-5}, 22.46, 0.59
    ),
    "3 coupled": Case(paper_problems.coupled_lyapunov, 60, False, {8: None}),
    "4 Riccati": Case(paper_problems.riccati, 50, True, {4: 1.88e-4, 6: 9.48e-6}, 512.68, 1.16),
}


def reproduce(name: str, unseen: int) -> Iterator[tuple[list[str], bool]]:
    """The cells of each row for one problem, and whether it meets the published error."""
    case = CASES[name]
    problem = case.problem()
    sample = problem.parameters.sample
    if case.equally_spaced:
        mu = problem.parameters["mu"]
        points = od.points(mu=np.linspace(mu.low, mu.high, case.snapshots))
    else:
        points = sample(case.snapshots, "random", seed=0)
    snapshots, solving = timed(od.solve_snapshots, problem, points)
    test = od.solve_snapshots(problem, sample(unseen, "random", seed=1))
    queries = sample(QUERIES, "random", seed=2)

    def error_of(model: od.Model) -> float:
        return float(od.validate(model, test).error.mean())

    for rank, published in case.errors.items():
        galerkin = error_of(od.fit(snapshots, rank, method="galerkin"))
        for method in ("opinf", "opinf-plain"):
            model, fitting = timed(od.fit, snapshots[:], rank, method=method)
            online = median_seconds(od.sweep(model, queries).coefficients.compute)
            error = error_of(model)
            met = error <= (published or PAR * galerkin)
            cells = [name, str(problem.n), str(rank), method, f"{error:.2e}"]
            cells += [f"{published:.2e}" if published else "on a par with Galerkin"]
            cells += [f"{galerkin:.2e}", "met" if met else "MISSED"]
            for ours, theirs in ((solving + fitting, case.offline), (online, case.online)):
                cells += [f"{ours:.3g} s", f"{theirs:.3g} s" if theirs else ""]
            yield cells, met


def main() -> int:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--unseen", type=int, default=200, help="test points per problem")
    unseen = parser.parse_args().unseen
    header = ["problem", "n", "r", "method", "error", "published", "Galerkin", ""]
    header += ["training", "published", "10⁴ queries", "published"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    missed = 0
    for name in CASES:
        for cells, met in reproduce(name, unseen):
            print("| " + " | ".join(cells) + " |", flush=True)
            missed += not met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())

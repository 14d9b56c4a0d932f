"""Structures and descriptor systems: exact values, and trained models. Prints Markdown tables.

    python -m workflows.structures [exact] [trained] [large] [--only NAME ...] [--points 50]

The interconnection is included if OPINF_DASK_DATA names its folder. `large` trains a lattice with
100,000 degrees of freedom. Training and sweeps use all cores, and a solve uses one.
"""

import argparse
import os
import resource
import time

import numpy as np

import opinf_dask as od
from workflows import field_problems

H2 = {"h2": od.outputs.H2Norm()}
#: H2 norms from dense solves.
TRUTHS = {
    "cantilever": [({"e": 1, "c": 1}, 0.05716074), ({"e": 0.8, "c": 100}, 0.01021027)],
    "interconnection": [({"s": 0.05, "g": 0}, 176.80626), ({"s": 0.5, "g": 0.01}, 108.17881)],
}


def problems() -> dict:
    """Each problem with its outputs."""
    posed = {
        "cantilever": (field_problems.cantilever(), H2),
        "swing": (field_problems.swing(), {"h2": od.outputs.H2Norm(B=np.eye(80)[:, 40:])}),
    }
    if data := os.environ.get("OPINF_DASK_DATA"):
        posed["interconnection"] = field_problems.interconnection(data), H2
    return {name: (field_problems.build(own), wanted) for name, (own, wanted) in posed.items()}


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def swept(source, points, wanted):
    return od.sweep(source, points, wanted).compute()


def exact(chosen: dict) -> None:
    print("| Problem | Point | H2 norm | Reference | Its estimated error | That of X |")
    print("|---|---|---|---|---|---|")
    for name, (problem, wanted) in chosen.items():
        for point, truth in TRUTHS.get(name, ()):
            found = swept(problem, od.points(**{k: [v] for k, v in point.items()}), wanted)
            value, where = found.h2.item(), ", ".join(f"{k} = {v}" for k, v in point.items())
            errors = f"{found.h2_error.item() / value:.0e} | {found.error_estimate.item():.0e}"
            print(f"| `{name}` | {where} | {value:.10g} | {truth} | {errors} |", flush=True)


def trained(chosen: dict, tol: float, count: int, matrix_tols=(np.inf, None)) -> None:
    print("| Problem | `matrix_tol` | Model | Solves | Largest error | Covered ", end="")
    print("| Training / solve | Solve / point | Training | Peak memory |\n" + "|---" * 10 + "|")
    for name, (problem, wanted) in chosen.items():
        points, many = (problem.parameters.sample(n, "random", seed=99) for n in (count, 500))
        models = [
            timed(od.train, problem, tol=tol, outputs=wanted, matrix_tol=own) for own in matrix_tols
        ]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows = ({k: float(points[k][i]) for k in problem.parameters} for i in range(count))
        truth, solving = timed(list, (wanted["h2"](problem.solve(**row)) for row in rows))
        for matrix_tol, (model, training) in zip(matrix_tols, models, strict=True):
            found = swept(model, points, wanted)
            errors, solve = abs(found.h2 - truth), solving / count
            point = timed(swept, model, many, wanted)[1] / 500
            cells = [
                f"`{name}`",
                matrix_tol or "`tol`",
                f"{model.method} of {model.rank}" + " (not converged)" * (not model.converged),
                len(model.table),
                f"{float((errors / truth).max()):.0e}",
                f"{float((errors <= found.h2_error).mean()):.0%}",
                f"{training / solve:.0f}",
                f"{solve / point:.0f}",
                f"{training:.0f} s",
                f"{peak:.1f} GB",
            ]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["exact", "trained"])
    parser.add_argument("--only", nargs="+", help="the names of the problems")
    parser.add_argument("--points", type=int, default=50, help="how many to check a model at")
    parser.add_argument("--side", type=int, default=317, help="the large lattice's side")
    options = parser.parse_args()
    chosen = {k: own for k, own in problems().items() if k in (options.only or [k])}
    if "exact" in options.parts:
        exact(chosen)
    if "trained" in options.parts:
        trained(chosen, 1e-4, options.points)
    if "large" in options.parts:
        lattice = field_problems.build(field_problems.lattice(options.side))
        trained({"lattice": (lattice, H2)}, 1e-3, min(options.points, 3), [np.inf])


if __name__ == "__main__":
    main()

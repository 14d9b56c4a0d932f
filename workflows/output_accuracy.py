"""Is each output's own error honest, in any units? Prints Markdown tables.

    python -m workflows.output_accuracy [errors] [units] [rod] [imported] [--only NAME ...]

The rail and the chip are included if OPINF_DASK_DATA names their folder.
"""

import argparse
import time
import warnings

import numpy as np
import scipy.sparse as sp

import opinf_dask as od
from opinf_dask import outputs
from workflows import accuracy, field_problems

SENSOR = np.eye(1, 200, 150)


def usual_outputs(problem, units=None) -> dict:
    """A sum, an entry and a random form of X, and a gain. The states may be in other `units`."""
    n = problem.n
    d = np.ones(n) if units is None else 1 / units
    i, j = n // 3, n // 3 + 1
    found = {
        "trace": outputs.Trace(sp.diags_array(d**2)),
        "entry": outputs.Trace(sp.coo_array(([d[i] * d[j]], ([i], [j])), shape=(n, n))),
        "form": outputs.Quadratic(d * np.random.default_rng(0).standard_normal(n)),
    }
    if units is None:
        found |= {"norm": outputs.Norm()} | ({"gain": outputs.Gain()} if problem.gain_sizes else {})
    return found


def measured(model: od.Model, wanted: dict, test: od.Snapshots, truth=None) -> dict:
    """By output: the true error, the estimated one and the true value's size, at each point."""
    truth = truth or true_values(wanted, test)
    found = od.sweep(model, test.points, wanted).compute()

    def sizes(values):
        return np.linalg.norm(np.reshape(values, (len(test), -1)), axis=1)

    return {
        name: tuple(map(sizes, (found[name].values - exact, found[f"{name}_error"].values, exact)))
        for name, exact in truth.items()
    }


def true_values(wanted: dict, test: od.Snapshots) -> dict:
    """Each output of each full-order solution."""
    values = [[output(X) for output in wanted.values()] for X in test]
    return {name: np.array([row[i] for row in values]) for i, name in enumerate(wanted)}


def rescaled(problem, decades: float = 12, seed: int = 0):
    """The same system with its states in random units, and the u of its X = diag(u) X₀ diag(u)."""
    units = 10 ** np.random.default_rng(seed).uniform(-decades / 2, decades / 2, problem.n)
    up, down = sp.diags_array(units), sp.diags_array(1 / units)
    changes = {
        "A": lambda m: down @ m @ up,
        "E": lambda m: down @ m @ up,
        "M": lambda m: m @ up,
        "B": lambda m: down @ m,
    }
    matrices = {
        name: matrix.map(changes[name[0]]) if name[0] in changes else matrix
        for name, matrix in problem.matrices.items()
    }
    return problem.holding(matrices, problem.parameters, role=problem.role), units


def rod_norm(k: float, h: float, n: int = 200) -> float:
    """The rod's H₂ norm from its sine modes, summed in extended precision."""
    angles = np.arange(1, n + 1) * np.arccos(np.longdouble(-1)) / (n + 1)
    rates = 4 * k * (n + 1) ** 2 * np.sin(angles / 2) ** 2 + h
    weights = 2 * np.sin(6 * angles) * np.sin(151 * angles) / (n + 1)
    return float(np.sqrt(weights @ (1 / np.add.outer(rates, rates)) @ weights))


def honesty(error, estimate) -> list[str]:
    """How often the estimate covers the error, and the ratio of their medians."""
    return [f"{np.mean(estimate >= error):.0%}", f"{np.median(estimate) / np.median(error):.1f}"]


def errors(cases: dict):
    """Models that were trained without knowing the outputs."""
    yield ["problem", "output", "estimate ≥ error", "median estimate / error"]
    for name, (build, tol) in cases.items():
        problem = build()
        model, wanted = od.train(problem, tol), usual_outputs(problem)
        for label, (error, estimate, _) in measured(
            model, wanted, accuracy.unseen(problem)
        ).items():
            yield [name, label, *honesty(error, estimate)]


def units(cases: dict):
    """The largest error of each output in random units, over that in the original ones."""
    yield ["problem", "solves", "rescaled", "trace", "entry", "form"]
    for name, (build, tol) in cases.items():
        problem = build()
        test, (other, scales) = accuracy.unseen(problem, 20), rescaled(problem)
        models = od.train(problem, tol), od.train(other, tol)
        truth = true_values(plain := usual_outputs(problem, np.ones(problem.n)), test)
        before = measured(models[0], plain, test, truth)
        after = measured(models[1], usual_outputs(problem, scales), test, truth)
        ratios = [f"{after[key][0].max() / before[key][0].max():.1f}" for key in truth]
        yield [name, *(str(model.history.attrs["solves"]) for model in models), *ratios]


def rod(_: dict):
    """An output that is as little as 1e-12 of X."""
    yield [
        "loss",
        "outputs=",
        "solves",
        "largest error",
        "covered",
        "median ratio",
        "solve/point",
    ]
    wanted = {"h2": outputs.H2Norm(SENSOR)}
    for loss in (10, 30):
        problem = field_problems.build(field_problems.rod(loss=loss))
        points = problem.parameters.dataset(problem.parameters.probes(100))
        truth = np.array(list(map(rod_norm, points.k.values, points.h.values)))
        for given in (None, wanted):
            model = od.train(problem, 1e-4, outputs=given)
            found = od.sweep(model, points, wanted).compute()
            error = np.abs(found.h2.values - truth)
            start = time.process_time()
            od.sweep(model, problem.parameters.sample(10**5), wanted)[["h2", "h2_error"]].compute()
            middle = time.process_time()
            for k in np.linspace(0.1, 1, 10):
                problem.solve(k=k, h=loss)
            ratio = 1e4 * (time.process_time() - middle) / (middle - start)
            facts = loss, "yes" if given else "no", model.history.attrs["solves"]
            worst = f"{np.max(error / truth):.0e}"
            yield [*map(str, facts), worst, *honesty(error, found.h2_error.values), f"{ratio:.0f}"]


def imported_model(solved: od.Snapshots, rank=None) -> od.Model:
    """A model of some solutions, without any matrix."""
    factors = [np.asarray(X) if X.frame is None else (X.frame, X.core) for X in solved]
    with warnings.catch_warnings(action="ignore", category=od.OpInfWarning):
        return od.fit(od.import_snapshots(factors, solved.points, solved.origin.structure), rank)


def imported(cases: dict):
    """Five random sets of 16 solutions, and no matrices."""
    yield ["problem", "estimate ≥ error", "in the worst set", "median estimate / error"]
    for name, (build, _) in cases.items():
        problem = build()
        test, found = accuracy.unseen(problem), []
        for seed in range(5):
            solved = od.solve_snapshots(problem, problem.parameters.sample(16, "random", seed))
            measures = od.validate(imported_model(solved), test)
            found.append(measures.where(measures.status == 0, drop=True))
        covered = [float((f.error_estimate >= f.error).mean()) for f in found]
        ratios = [f.error_estimate.median().item() / f.error.median().item() for f in found]
        yield [name, f"{np.mean(covered):.0%}", f"{min(covered):.0%}", accuracy.span(ratios)]


def main() -> None:
    """Print the tables."""
    tables = {table.__name__: table for table in (errors, units, rod, imported)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("tables", nargs="*", help=f"out of: {', '.join(tables)}")
    parser.add_argument("--only", nargs="+", choices=list(accuracy.cases()))
    options = parser.parse_args()
    usual = [name for name in accuracy.cases() if name != "blocks"]
    cases = {name: accuracy.cases()[name] for name in options.only or usual}
    for name in options.tables or tables:
        header, *rows = tables[name](cases)
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(row) + " |")
        print(flush=True)


if __name__ == "__main__":
    main()

"""The worst or the best case of an output over the parameters' ranges."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from opinf_dask.common.arrays import Array
from opinf_dask.common.checks import one_of, positive_integer
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import warn
from opinf_dask.models.interface import Answers
from opinf_dask.models.kinds import as_model
from opinf_dask.models.model import Model
from opinf_dask.parameters.coefficients import Coefficient
from opinf_dask.problems.problem import Problem
from opinf_dask.statistics import accounts, study
from opinf_dask.statistics.digits import Digits
from opinf_dask.statistics.folding import Summary
from opinf_dask.statistics.full_order import FullOrder
from opinf_dask.statistics.optimization.constraints import read_constraints
from opinf_dask.statistics.optimization.program import Box, Program
from opinf_dask.statistics.optimization.search import Sample, refine
from opinf_dask.statistics.sampling import checked_seed

# A constraint is active if a step of this length in the unit cube would break it.
_ACTIVE = 1e-6


def extremum(
    model: Model | Problem,
    output: object = None,
    kind: str = "max",
    *,
    fixed: Mapping[str, float | str] | None = None,
    constraints: Sequence[tuple[object, object, object]] | None = None,
    problem: Problem | None = None,
    samples: int = 2**14,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """The largest or the smallest value of an output over the parameters' ranges.

    It sweeps a Sobol sample, the training points and the corners, of which it draws at most as many
    as `samples`, or 256. From up to eight separate peaks it then takes gradient steps, which can
    end on a constraint or on the stability border. A peak narrower than the gaps between the
    samples can be missed.

    Parameters
    ----------
    model
        From `fit`, `train` or `load_model`. Or a problem, which is then solved at each point.
    output
        As for `exceedance`.
    kind
        ``"max"`` or ``"min"``.
    fixed
        The values of parameters that are not searched.
    constraints
        A list of ``(quantity, low, high)``, where None is no limit. The quantity is an output, the
        name of one that the model was trained for, or an expression in the parameters such as
        ``"m1 + m2"``. The limits hold for each entry of an array, and may be arrays themselves.
    problem
        The model's own problem, to confirm the result by one full solve.
    samples, seed
        The size and the seed of the Sobol sample.
    progress
        Whether to draw a bar. By default it is drawn in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        The model's ``value``, its estimated ``surrogate_error``, and the ``point`` along
        ``parameter``. ``on_border`` is 1 if points next to it have no solution. ``failed``,
        ``unstable`` and ``outside`` count points. Along ``constraint``: the ``constraint_value``
        nearest to a limit, its ``constraint_error``, and whether that limit is ``active``. With
        `problem`: the ``exact`` value, and ``confirmed``, 1 if the two agree within the estimate.
        If the output grows without bound toward instability, and an unstable point meets the
        constraints, the maximum is infinite and ``point`` is such a one.

    Raises
    ------
    SolverError
        If no point is found that has a value and meets the constraints.

    Warns
    -----
    OpInfWarning
        If the output is unbounded or has no correct digit somewhere, points had to be left out, or
        the full solve does not confirm the value.

    Examples
    --------
    >>> from opinf_dask import Lyapunov, outputs
    >>> ranges = {"a": (1, 9), "b": (1, 9)}
    >>> problem = Lyapunov([["-a", 0], [0, "-b"]], Q=[[1, 0], [0, 4]], parameters=ranges)
    >>> budget = [("a + b", None, 6)]
    >>> best = extremum(problem, outputs.Trace(), "min", constraints=budget, samples=8)
    >>> best.point.values.round(4)
    array([2., 4.])
    """
    model = as_model(model)
    sign = -1 if one_of(kind, ("max", "min"), "kind") == "max" else 1
    samples, seed = positive_integer(samples, "samples"), checked_seed(seed)
    what, output, functional = study.bind_one(model, output)
    full = None if problem is None else FullOrder.of(problem, model, output, functional.grows)
    domain, meaning = model.parameters, functional.attrs["long_name"]
    solver = model.solver.for_points(samples)
    box = Box.of(domain, fixed, model.trained)
    program = Program(solver, functional, sign, box, read_constraints(constraints, model))

    sample = Sample.of(program, model, samples, seed)
    summary = sample.run(progress)
    flags, missing, optimum = summary["flags"], summary["missing"], refine(program, model, summary)
    table, value, error, digits = box.table(optimum.unit[None]), np.inf, 0.0, missing.digits
    with serial_blas(), np.errstate(all="ignore"):
        answers = program.solver.answer(table)
        values, errors = study.assess(functional, answers)
        limits = _constraint_variables(program, answers)
    if optimum.unbounded:
        warn(
            f"The {meaning} is unbounded: it counts as infinite at {domain.label(table[0])}, "
            "where the system is unstable or no solution stabilizes it. For a finite maximum, "
            "narrow the ranges."
        )
    else:
        value, error = values.item(), errors.item()
        digits = digits if digits.count else digits + Digits.of(values, errors, answers.status)
        _warn_of_gaps(summary, sample.size, what, kind, functional.grows)
    caveats = accounts.digit_attrs(model, what, digits, sample.size)
    caveats |= {"unstable": missing.unstable} if missing.unstable else {}

    def like_output(number: float, long_name: str) -> xr.Variable:
        return xr.Variable((), number, {**functional.attrs, "long_name": long_name})

    unstable = max(flags.unstable, int(optimum.unbounded))
    variables = {
        "value": like_output(value, f"{kind}imum of the {meaning}"),
        "surrogate_error": like_output(error, "estimated error of the model there"),
        "point": xr.Variable("parameter", table[0], {"long_name": f"place of the {kind}imum"}),
        "on_border": study.scalar(
            int(optimum.on_border), "1 if points next to it have no solution"
        ),
        "failed": study.scalar(missing.failed, "points without a finite value"),
        "unstable": study.scalar(unstable, "points that are unstable"),
        "outside": study.scalar(flags.outside, "points off the training points' curve"),
        **limits,
    }
    variables["value"].attrs |= caveats
    if full is not None:
        (exact,), _, causes = full(table, progress)
        if not (confirmed := exact == value or abs(float(exact) - value) <= error):
            verdict = f"failed. {causes[0]}" if causes else f"gives {exact:.9g}. Train it further."
            warn(
                f"The model gives {value:.9g} ± {error:.2g} at {domain.label(table[0])}, "
                f"but the full solve {verdict}"
            )
        variables["exact"] = like_output(exact, f"{meaning} there, at full order")
        variables["confirmed"] = study.scalar(int(confirmed), "1 if the full solve agrees")
    coords = {"parameter": study.labels("parameter", domain)}
    if limits:
        coords["constraint"] = study.labels("constraint", map(str, program.constraints))
    for (name, parameter), number in zip(domain.items(), table[0], strict=True):
        if name not in (*variables, *coords):
            shown = np.array(parameter.names[int(number)], object) if parameter.names else number
            coords[name] = xr.Variable((), shown, {"long_name": name} | parameter.attrs)
    attrs = {"kind": kind, "samples": samples, "points": sample.size, "seed": seed}
    if fixed:
        attrs["fixed"] = ", ".join(name for name in domain if name not in box.free)
    return xr.Dataset(variables, coords, model.provenance | attrs)


def _warn_of_gaps(summary: Summary, points: int, what: str, kind: str, grows: bool) -> None:
    flags, missing = summary["flags"], summary["missing"]
    if missing.failed or flags.outside:
        off = f" and {flags.outside:,} are off the training points' curve" * bool(flags.outside)
        warn(
            f"Of {points:,} points, {missing.failed:,} have no finite value{off}. "
            f"The {kind}imum is that of the others, and may be exceeded."
        )
    if missing.unstable:
        beware = " It may be unbounded toward instability." * (not grows)
        warn(
            f"The system is unstable at {missing.unstable:,} of {points:,} points, where "
            f"{what!r} does not exist. The {kind}imum is that of the stable ones.{beware}"
        )


def _constraint_variables(program: Program, answers: Answers) -> dict[str, xr.Variable]:
    """Each constraint at the one point of `answers`, by its entry that is nearest to a limit."""
    found: list[tuple[Array, Array, int]] = []
    for own in program.constraints:
        values = own.values(program.solver, answers)
        errors = np.zeros(len(own.low))
        if not isinstance(own.quantity, Coefficient):
            errors = own.quantity.assess(answers)[1].ravel()
        entry = np.minimum(values - own.low, own.high - values).argmin()
        slopes = program.box.slopes(own.slopes(program.solver, answers), answers.table[0])
        active = own.slacks(values)[0] <= _ACTIVE * np.linalg.norm(slopes, axis=1)
        found.append((values[0, entry], errors[entry], int(active.any())))
    meanings = {
        "constraint_value": "value of the constrained quantity",
        "constraint_error": "estimated error of that value",
        "active": "1 if the optimum lies on a limit",
    }
    return {
        name: xr.Variable("constraint", list(column), {"long_name": meaning})
        for (name, meaning), column in zip(meanings.items(), zip(*found, strict=True), strict=False)
    }

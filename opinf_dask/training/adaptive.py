"""Training to a tolerance: solve where the estimate is worst, refit, confirm on fresh solves."""

from __future__ import annotations

import contextlib
from numbers import Integral

from opinf_dask.common.checks import instance, positive_integer
from opinf_dask.common.compiling import patient
from opinf_dask.errors import InputError, warn
from opinf_dask.models.model import Model
from opinf_dask.problems.problem import Problem
from opinf_dask.snapshots.filling import Scratch, locate_or_scratch
from opinf_dask.snapshots.origin import Origin
from opinf_dask.snapshots.solving import open_for_solving
from opinf_dask.storage.stores import StoreLike
from opinf_dask.training.fitting import check_method
from opinf_dask.training.goal import Goal
from opinf_dask.training.hierarchy import Hierarchy
from opinf_dask.training.journal import EXACT, Journal
from opinf_dask.training.levels.duals import DualStores
from opinf_dask.training.levels.exact import exact_model
from opinf_dask.training.loop import Run, Settings
from opinf_dask.training.stopping import LARGE

#: The most solves of a training that sets no `max_snapshots`.
DEFAULT_BUDGET = 300
# Small trainings are over before the compiled kernels would have loaded. See `patient`.
_PATIENCE_SECONDS = 2.0


def train(
    problem: Problem,
    tol: float = 1e-6,
    store: StoreLike | None = None,
    *,
    outputs: object = None,
    atol: object = 0,
    matrix_tol: float | None = None,
    max_snapshots: int | None = None,
    method: str = "auto",
    batch_size: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Model:
    """Choose points, rank, weights and method until the error is below `tol` over the domain.

    Each round estimates the error over thousands of points, and solves a batch of the worst in
    parallel. A model that meets the tolerance is confirmed on solves that it was not trained on.

    Parameters
    ----------
    problem
        The equation, with a range for every parameter.
    tol
        The largest relative error over the domain: of X in the Frobenius norm, and of each output.
    store
        The snapshot store. Calling again resumes, and another tolerance reuses its solves.
    outputs
        ``{name: output}``, as for `sweep`. Each is held to ``|error| <= atol + tol * |value|``, in
        its 2-norm if it has several entries. The model remembers them. One that is far smaller than
        X takes solves of a dual equation too, which are kept in a store beside `store`.
    atol
        A number, or ``{name: number}``. An output that passes through zero needs one. With None it
        gets `tol` times a hundredth of its largest size, and the others get 0.
    matrix_tol
        The tolerance on X, if it is not `tol`. With ``np.inf`` only the outputs are held to one,
        which often allows a far smaller model.
    max_snapshots
        The most full-order solves, confirmation and dual ones included. By default 300.
    method
        As in `fit`, or ``"exact"`` to solve each point in full. ``"auto"`` takes Operator Inference
        wherever it meets the tolerance, else a projection on modes, else the frame model, and exact
        solves where no reduction pays. ``model.method`` and ``model.reason`` tell which and why.
    batch_size
        Solves per round. By default a quarter of those so far, which wastes few. Set it to the
        number of workers to keep a large cluster busy.
    seed
        The same seed gives the same points, on any number of workers.
    progress
        As in `solve_snapshots`.

    Returns
    -------
    Model
        With ``converged`` and ``history``. If the tolerance was not reached and confirmed, it is
        the best model found, and a warning gives the error reached and the cause. For a Gramian,
        the tolerance holds where the system is stable, up to 2% of the ranges from the border, and
        ``history.attrs["unstable_share"]`` says how much of the domain is not.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k"]], Q=[[2]], parameters={"k": (1, 4)})  # X = 1/k
    >>> model = od.train(problem, tol=1e-6, outputs={"trace": od.outputs.Trace()})
    >>> od.sweep(model, od.grid(k=[1, 2])).trace.values.round(4)
    array([1. , 0.5])
    """
    instance(problem, Problem, "problem", "Lyapunov, Riccati or another equation class")
    if not problem.parameters:
        raise InputError("This problem has no parameters. Solve it once with problem.solve().")
    budget = positive_integer(
        DEFAULT_BUDGET if max_snapshots is None else max_snapshots, "max_snapshots"
    )
    if budget < 2:
        raise InputError("max_snapshots must be at least 2, so that an error can be measured.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be an integer from 0 up, not {seed!r}.")
    settings = Settings(
        Goal.of(problem, tol, outputs, atol, matrix_tol),
        method if method == EXACT else check_method(method, Origin.of(problem), EXACT),
        None if batch_size is None else positive_integer(batch_size, "batch_size"),
        int(seed),
        budget,
    )
    with patient(_PATIENCE_SECONDS):
        model, obstacle = _trained(problem, settings, store, progress)
    if obstacle is not None:
        assert model.history is not None
        warn(
            f"Training has not converged: the error reached is {model.history.attrs['error']:.1e}, "
            f"for tol = {tol:.1e}. {obstacle}"
        )
    elif model.method == EXACT and method == "auto" and problem.n >= LARGE:
        warn(
            f"No reduced model pays, so each point will be solved in full: {model.reason}. For a "
            "faster model, narrow the ranges."
        )
    return model


def _trained(
    problem: Problem, settings: Settings, store: StoreLike | None, progress: bool | None
) -> tuple[Model, str | None]:
    if (hierarchy := Hierarchy(problem, settings.method)).first == EXACT:
        reason = "; ".join(hierarchy.barred) or "as requested"
        return exact_model(problem, settings.goal, reason, Journal({}))
    location, scratch = locate_or_scratch(store)
    others = None if scratch is None or not settings.goal.outputs else Scratch()
    beside = location if others is None else f"{others.location}/snapshots"
    with contextlib.ExitStack() as stack:
        probes = problem.parameters.probes(32)
        opened = stack.enter_context(open_for_solving(problem, location, probes))
        opened.temporary = scratch is not None
        duals = DualStores(problem, beside, stack, progress)
        return Run(opened, duals, settings, progress).finish()

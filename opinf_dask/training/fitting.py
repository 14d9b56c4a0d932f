"""Fitting a model to given snapshots."""

from __future__ import annotations

import sys

import numpy as np

from opinf_dask.bases.basis import Basis
from opinf_dask.bases.compression import Compressed, compress
from opinf_dask.bases.directions import KINDS, check_size, directions, rank_for_energy, weighted
from opinf_dask.bases.pod import chosen_rank
from opinf_dask.common.arrays import Array, nonzero
from opinf_dask.common.checks import instance, one_of
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import InputError, warn
from opinf_dask.models.fitting.cross_validation import METHODS, PROJECTIONS, CrossValidation, Fit
from opinf_dask.models.fitting.diagnostics import blind_spots
from opinf_dask.models.modal.model import ModalModel
from opinf_dask.models.model import Model
from opinf_dask.models.stability.region import find_region
from opinf_dask.problems.structure import DEGREES
from opinf_dask.snapshots.origin import Origin
from opinf_dask.snapshots.snapshots import Snapshots
from opinf_dask.training.journal import FRAME
from opinf_dask.training.levels.frame import fit_frame, frame_obstacle
from opinf_dask.training.levels.preparation import largest_rank, prepare, usable_rank, with_basis

# A projection is "clearly better" at this fraction of Operator Inference's held-out error.
_CLEARLY = 0.5
# A held-out error this many times the projection error is the fit's fault, not the basis's.
_FAR_ABOVE = 10.0


def fit(
    snapshots: Snapshots,
    rank: int | None = None,
    *,
    energy: float | None = None,
    basis: str | Basis = "pod",
    method: str = "auto",
    normalize: bool | None = None,
) -> Model:
    """Learn a reduced equation from snapshots.

    The regularization is chosen, and the error measured, on snapshots that are left out of both
    the basis and the fit. See ``model.held_out_error``.

    Parameters
    ----------
    snapshots
        From `solve_snapshots`, `open_snapshots` or `import_snapshots`.
    rank, energy
        The number of modes, or the fraction of the snapshots' squared norm that they must hold.
        With neither: all modes of a given basis, or else the rank past which the held-out error
        gains little.
    basis
        ``"pod"``, ``"greedy"``, ``"randomized"``, or a basis from `pod`.
    method
        ``"opinf"``: Operator Inference, anchored at the constant term. ``"opinf-plain"``: its
        published form. ``"galerkin"``: projection of the matrices. ``"least-squares"``: the least
        residual, for equations whose projection is unstable. ``"auto"``: the first, unless a
        projection has under half its held-out error. ``"frame"``: the equation projected on the
        columns that the solutions share, of which `rank` is then the number. A discrete Riccati
        equation has only this method.
    normalize
        Whether to divide each snapshot by its norm before the basis is chosen. By default that is
        done where it clearly lowers the mean relative projection error.

    Warns
    -----
    OpInfWarning
        If the held-out error is far above the projection error, or the points cannot tell two
        terms apart.

    Examples
    --------
    >>> import opinf_dask as od
    >>> problem = od.Lyapunov([["-k", 1], [0, -2]], M=[[1, 1]], parameters={"k": (1, 4)})
    >>> snapshots = od.solve_snapshots(problem, problem.parameters.sample(6))
    >>> model = od.fit(snapshots, rank=3)
    >>> round(float(model.predict(k=2)[0, 0]), 2)
    0.25
    """
    rank = _check(snapshots, rank, energy, basis, method)
    if _takes_frame(snapshots, method):
        if basis != "pod" or normalize is not None:
            raise InputError("The frame model chooses its own basis. Drop basis= and normalize=.")
        return fit_frame(snapshots, rank, energy)
    given = basis if isinstance(basis, Basis) else None
    automatic = rank is None and energy is None and given is None
    if given is None:
        kind = str(basis)
        compressed, rank, normalize = _own_basis(snapshots, rank, energy, kind, normalize)
    else:
        kind, normalize, compressed = given.kind, given.normalized, with_basis(snapshots, given)
        columns = weighted(compressed.R[:, given.rank :], normalize)
        usable_rank(columns)
        if energy is not None:
            rank = rank_for_energy(columns, np.eye(len(columns)), energy)
        rank = min(rank or given.rank, given.rank)

    domain = snapshots.parameters.covered_by(snapshots.table)
    prepared = prepare(
        snapshots, compressed, rank, kind=kind, normalize=normalize, domain=domain, given=given
    )
    with serial_blas():
        validation = CrossValidation(prepared.data)
        rank = min(rank, prepared.data.size)
        if automatic:
            rank = _best_rank(validation, method, rank)
        chosen, reason = choose_method(validation, method, rank)
        model, region = prepared.draft(validation, chosen, reason), find_region(snapshots, domain)
    model = prepared.complete(model, region)
    _warn(model, method)
    return model


def _takes_frame(snapshots: Snapshots, method: str) -> bool:
    problem = snapshots.problem
    return method == FRAME or (problem is not None and problem.without_terms is not None)


def _check(
    snapshots: Snapshots, rank: int | None, energy: float | None, basis: str | Basis, method: str
) -> int | None:
    instance(
        snapshots, Snapshots, "snapshots", "solve_snapshots, open_snapshots or import_snapshots"
    )
    snapshots.require_some()
    check_method(method, snapshots.origin)
    rank = check_size(
        rank, energy, sys.maxsize if _takes_frame(snapshots, method) else len(snapshots)
    )
    if not isinstance(basis, Basis):
        one_of(basis if isinstance(basis, str) else type(basis).__name__, KINDS, "basis")
    elif rank is not None and rank > basis.rank:
        raise InputError(f"rank = {rank} is above the basis's {basis.rank} modes. Lower it.")
    if len(snapshots) < 2:
        raise InputError("One snapshot leaves none to measure the error on. Solve more points.")
    return rank


def check_method(method: str, origin: Origin, *others: str) -> str:
    """Refuse a method that is unknown, or that cannot work on this equation."""
    one_of(method, ("auto", *METHODS, FRAME, *others), "method")
    if method == FRAME and (obstacle := frame_obstacle(origin)):
        raise InputError(obstacle)
    if method in METHODS and origin.problem is not None:
        origin.problem.require_terms()
    if method in PROJECTIONS and origin.problem is None:
        raise InputError(
            f"The method {method!r} needs the matrices, and these snapshots were imported without "
            "them. Use method='opinf'."
        )
    return method


def _own_basis(
    snapshots: Snapshots, rank: int | None, energy: float | None, kind: str, normalize: bool | None
) -> tuple[Compressed, int, bool]:
    """Compress the snapshots, and settle the highest rank to fit and whether to normalize."""

    def rank_of(R: Array) -> int:
        wanted = chosen_rank(weighted(R, bool(normalize)), kind, rank, energy)
        return min(wanted, largest_rank(snapshots)) if rank is None and energy is None else wanted

    compressed = compress(snapshots, rank_of)
    wanted = rank_of(compressed.R)
    if normalize is None:
        raw, scaled = (_projection_error(compressed.R, kind, wanted, n) for n in (False, True))
        # The energy refers to the snapshots as they are.
        normalize = energy is None and scaled + 1e-14 < 0.8 * raw
    usable = usable_rank(weighted(compressed.R, normalize))
    if wanted > usable:
        warn(
            f"The snapshots span only {usable} directions above rounding, so the rank is {usable} "
            f"and not {wanted}."
        )
    return compressed, min(wanted, usable), normalize


def _projection_error(R: Array, kind: str, rank: int, normalize: bool) -> float:
    W = directions(weighted(R, normalize), kind, rank)
    lost = np.linalg.norm(R - W @ (W.T @ R), axis=0)
    return float(np.mean(lost / nonzero(np.linalg.norm(R, axis=0))))


def choose_method(validation: CrossValidation, method: str, rank: int) -> tuple[Fit, str]:
    """The fit of this rank that `method` stands for, and the reason for it."""
    if method != "auto":
        return validation.fit(method, rank), "as requested"
    best = validation.fit("opinf", rank)
    if "galerkin" not in validation.methods:
        return best, "the matrices are not known"
    errors = [f"{best.error:.1e} by opinf"]
    for name in PROJECTIONS[: 1 + validation.needs_least_squares(rank)]:
        other = validation.fit(name, rank)
        errors.append(f"{other.error:.1e} by {name}")
        best = other if other.error + 1e-14 < _CLEARLY * best.error else best
    return best, "held-out error " + ", ".join(errors)


def _best_rank(validation: CrossValidation, method: str, most: int) -> int:
    """The lowest rank whose held-out error is within twice the best."""
    errors: dict[int, float] = {}
    rank = 1
    while rank <= most:
        errors[rank] = choose_method(validation, method, rank)[0].error
        found = list(errors.values())
        if len(found) > 6 and min(found[-4:]) > 0.8 * min(found[:-4]):
            break
        rank += 1 + rank // 6
    return next(rank for rank, error in errors.items() if error <= 2 * min(errors.values()))


def _warn(model: ModalModel, method: str) -> None:
    data, messages = model.data, []
    for name, relations, values in zip(DEGREES, blind_spots(data), data.theta, strict=True):
        if len(relations):
            share = np.abs(relations * nonzero(np.abs(values).max(axis=1))).max(axis=0)
            terms = [
                str(c)
                for c, s in zip(getattr(data.structure, name), share, strict=True)
                if s > 1e-6
            ]
            messages.append(
                f"The {len(data.table)} points cannot tell apart the {name} terms {terms}: their "
                f"coefficient matrix has rank {len(values) - len(relations)} of {len(values)}. "
                "They are too few or lie on a line or curve, and the model holds only there. "
                "Add points."
            )
    if data.structure.quadratic and model.problem is None and model.surrogate.guard is None:
        messages.append(
            "The imported solutions are not all semidefinite of one sign, so without the matrices "
            "the model cannot always tell the stabilizing root from another. Check the closed loop "
            "at the points that matter."
        )
    error, floor = model.held_out_error, model.projection_error
    if error > _FAR_ABOVE * floor and error > 1e-10:
        other = "" if method == "auto" or data.galerkin is None else ", or method='auto'"
        hint = " Check that the structure lists every coefficient." * (data.galerkin is None)
        messages.append(
            f"The held-out error, {error:.1e}, is far above the projection error, {floor:.1e}: the "
            f"basis is better than the fit. Try more snapshots or a lower rank{other}.{hint}"
        )
    elif error > 0.1:
        messages.append(
            f"The held-out error is {error:.1e}: rank {model.rank} and {len(data.table)} snapshots "
            "do not capture this problem. Try more of both, or narrower ranges."
        )
    for message in messages:
        warn(message)

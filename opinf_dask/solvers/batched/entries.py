"""The batched solvers' entry points: shapes are checked, and NumPy or the kernel is chosen."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from opinf_dask.common import compiling
from opinf_dask.common.arrays import Array, Flags, Mask
from opinf_dask.errors import Cause, InputError
from opinf_dask.solvers.batched import cores, existence, hierarchy
from opinf_dask.solvers.batched.batch import Batch
from opinf_dask.solvers.batched.equations import Equations
from opinf_dask.solvers.batched.rules import MAX_COMPILED
from opinf_dask.solvers.dense.kernels import thin_factor

#: Bounds on the errors of matrices, entry by entry, by their names.
Rounding: TypeAlias = Mapping[str, Array] | None

_COMPILED = f"{__package__}.compiled.entries"
# No process waits for the compiler before it has solved this many points.
_MANY_POINTS = 1000
# Training solves cores by the thousand, and must not wait for it either. They count for so little
# that it takes about ten seconds of them.
_CORES_SHARE = 0.02
# What `_seconds` adds up to when NumPy has worked for two seconds on points, or twenty on cores.
# Compiling takes about as long as the latter, but is done once for all later processes.
_COLD_POINTS, _COLD_CORES = 0.2, 0.2
# A single point takes NumPy 0.2 ms or more, so that 10⁴ of them count as those two seconds. The
# first in a process counts enough to load a cached kernel.
_POINT_SECONDS = 1e-5
_first_load = iter([compiling.PATIENCE_SECONDS])


def solve(
    matrices: Mapping[str, Array | None],
    *,
    discrete: bool,
    stable: bool = False,
    error: bool = True,
    rounding: Rounding = None,
) -> Batch:
    """Solve a Lyapunov equation at each point, or find a Riccati equation's stabilizing solution.

    Parameters
    ----------
    matrices
        A and the symmetric Q of AᵀXE + EᵀXA + Q = 0, or of AᵀXA − EᵀXE + Q = 0 if `discrete`. E is
        the identity if left out. With B, and perhaps R and S, or with G, it is the Riccati
        equation of `dense.Riccati`. R may be indefinite, and in discrete time singular.
    stable
        Whether to refuse a point of a Lyapunov equation unless all eigenvalues are stable.
    error
        Whether to estimate the error, which takes about a third of the time. Without it, the
        batched methods do not notice a point at which rounding leaves no digit.
    rounding
        For any of the matrices, by name, a bound on each entry's error beyond one rounding.
    """
    equations = _stacked(discrete, rounding, **matrices)
    return _solve(equations, stable or equations.quadratic, error)


def prepared(
    equations: Equations, stable: bool, error: bool, solved: int
) -> tuple[Callable[[], None], Batch] | None:
    """The kernel as a call on the arrays of these `equations`, and the batch that it fills.

    A cached kernel is loaded at once. Otherwise this is None until the single points that NumPy has
    `solved` since the last calls add up to enough for compiling.
    """

    def prepare(
        equations: Equations, stable: bool, error: bool
    ) -> tuple[Callable[[], None], Batch] | None:
        return None

    seconds = next(_first_load, 1e-12) + _POINT_SECONDS * solved
    return compiling.select(_COMPILED, prepare, seconds, _COLD_POINTS)(equations, stable, error)


def solve_coupled_lyapunov(
    A: Sequence[Array],
    Q: Sequence[Array],
    coupling: Array,
    *,
    stable: bool = False,
    error: bool = True,
    rounding: Rounding = None,
) -> Batch:
    """Solve AᵢᵀXᵢ + XᵢAᵢ + Σⱼ πᵢⱼXⱼ + Qᵢ = 0 at each point, given a stack for each Aᵢ and Qᵢ.

    With `stable`, a point is `UNSTABLE` unless its jump system is stable in the mean square. The
    names in `rounding` are A[0], Q[0], … and coupling.
    """
    named = {f"A[{i}]": a for i, a in enumerate(A)} | {f"Q[{i}]": q for i, q in enumerate(Q)}
    return _solve(_stacked(False, rounding, **named, coupling=coupling), stable, error)


def solve_cores(
    matrices: Mapping[str, Array],
    factor: Array | None,
    *,
    discrete: bool,
    stable: bool,
    accuracy: float = 0.0,
) -> tuple[Array, Flags]:
    """X to about ten digits and its status, for Lyapunov or Riccati equations in good units.

    The `matrices` are named as in the other solvers. `factor` is an M with Q = MᵀM, if known.
    Large equations are solved faster if a relative error of `accuracy` will do.
    """
    equations, batch, symmetric = _thin_cores(matrices, factor, discrete, accuracy)
    cores.solve_symmetric(equations, batch, symmetric, stable)
    if len(left := batch.pending):
        rest = equations[left] if len(left) < len(equations) else equations
        seconds = _CORES_SHARE * _seconds(rest)
        solve = compiling.select(_COMPILED, cores.solve_all, seconds, _COLD_CORES)
        batch.put(left, solve(rest, stable or rest.quadratic, False))
    batch.refuse(existence.without_saddle_point(equations, batch.X), Cause.NO_SADDLE_POINT)
    return batch.X, batch.status


def thin_share(
    matrices: Mapping[str, Array], factor: Array | None, *, discrete: bool, accuracy: float
) -> float:
    """The share of these points that `solve_cores` solves by ADI, which is far the cheapest way."""
    return float(np.mean(_thin_cores(matrices, factor, discrete, accuracy)[1].status == 0))


def _thin_cores(
    matrices: Mapping[str, Array], factor: Array | None, discrete: bool, accuracy: float
) -> tuple[Equations, Batch, Mask]:
    equations = _stacked(discrete, None, **matrices)
    count, n = len(equations), equations.n
    if factor is None and matrices["Q"].ndim == 2 and n >= cores.LARGE:
        factor = thin_factor(matrices["Q"], n // 4)
    if factor is not None:
        factor = _stack("M", factor, count, factor.shape[-2], n)
    batch = Batch.blank(count, (n, n), False)
    symmetric = cores.large_and_symmetric(equations)
    cores.solve_thin(equations, factor, batch, symmetric, max(accuracy, cores.ENOUGH))
    return equations, batch, symmetric


def _stacked(discrete: bool, rounding: Rounding, **given: Array | None) -> Equations:
    """Check the shapes, which compiled code does not, and give every matrix an axis of points."""
    matrices = {name: matrix for name, matrix in given.items() if matrix is not None}
    n = m = np.shape(matrices["A" if "A" in matrices else "A[0]"])[-1]
    s = sum(name.startswith("A[") for name in matrices)
    if "B" in matrices:
        m = np.shape(matrices["B"])[-1]
        matrices.setdefault("R", np.eye(m))
    shapes = {"B": (n, m), "S": (n, m), "R": (m, m), "coupling": (s, s)}
    count = next((len(M) for M in matrices.values() if np.ndim(M) == 3 and len(M) != 1), 1)
    stacks = {
        name: _stack(name, matrix, count, *shapes.get(name, (n, n)))
        for name, matrix in matrices.items()
    }
    bounds = {
        name: np.broadcast_to(bound, stacks[name].shape)
        for name, bound in (rounding or {}).items()
        if name in stacks
    }
    return Equations.named(stacks, bounds, discrete)


def _stack(name: str, matrix: Array, count: int, rows: int, columns: int) -> Array:
    matrix = np.require(matrix, np.float64, "A")
    if matrix.shape not in [(*points, rows, columns) for points in ((), (1,), (count,))]:
        raise InputError(
            f"{name} has the shape {matrix.shape}, but must have {(count, rows, columns)}, or "
            f"{(rows, columns)} if it is the same at all points."
        )
    return np.broadcast_to(matrix, (count, rows, columns))


def _solve(equations: Equations, stable: bool, error: bool) -> Batch:
    solve = compiling.select(_COMPILED, hierarchy.solve_all, _seconds(equations), _COLD_POINTS)
    batch = solve(equations, stable, error)
    batch.refuse(existence.without_saddle_point(equations, batch.X), Cause.NO_SADDLE_POINT)
    return batch


def _seconds(equations: Equations) -> float:
    """How much of NumPy's time counts toward loading the kernel, which is slow to compile."""
    count, n = len(equations), equations.n
    if n > MAX_COMPILED or (count < _MANY_POINTS and count * n * n < 2**15) or count < 4:
        return 0.0
    if count < _MANY_POINTS and count * n * n < 2**18:
        return 1e-12  # no reason to load the kernel, but it is used once it is there
    return count * min(3e-6 + 2e-9 * n**3, compiling.PATIENCE_SECONDS / _MANY_POINTS)

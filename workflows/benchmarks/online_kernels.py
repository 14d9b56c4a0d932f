"""The online kernels on one thread, beside batched `numpy.linalg.solve`.

A sweep solves each point at rank r and again at rank 1.5 r + 2, and measures the distance between
the two and both residuals. NumPy only assembles and solves the rank-r systems.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from opinf_dask.models import kernels
from workflows.benchmarks.harness import Row, median_seconds

Job = Callable[[], object]


def rows(quick: bool = False) -> Iterator[Row]:
    count = 2_000 if quick else 100_000
    with threadpool_limits(1):
        # A job this large brings in the compiled code, as any long sweep does.
        kernels.solve_linear(*_equation(8, 200_000))

        for pivoting in False, True:
            note = "pivots differ from point to point" if pivoting else ""
            equation = _equation(8, count, pivoting=pivoting)
            ours = median_seconds(partial(kernels.solve_linear, *equation), 5)
            peer = median_seconds(partial(np.linalg.solve, *_assemble(*equation)), 5)
            case = f"assemble and solve, r = 8, {count:,} points"
            yield Row(case, ours, "numpy.linalg.solve alone", peer, 4, note)

        for rank, points, target in (8, count, 2), (20, count // 5, 1), (40, count // 20, 1):
            ours = median_seconds(_sweep(rank, points), 5)
            peer = median_seconds(partial(_numpy_solve, *_equation(rank, points)), 5)
            case = f"kernels of a sweep, r = {rank}, {points:,} points"
            yield Row(case, ours, "NumPy, assemble and solve", peer, target)

        ours = median_seconds(_sweep(6, count, quadratic=True), 5)
        peer = median_seconds(_sweep(6, count), 5)
        case = f"kernels of a Riccati sweep, r = 6, {count:,} points"
        yield Row(case, ours, "our linear sweep", peer, 1 / 8)

        c, L, t0, t1 = equation = _equation(8, 1)
        start, _ = kernels.solve_linear(*equation)
        newton = partial(kernels.solve_quadratic, c, L, _quadratic_term(8), t0, t1, t1[:1], start)
        linear = partial(kernels.solve_linear, *equation)
        yield Row("one linear solve, r = 8", median_seconds(linear, 201))
        yield Row("one quadratic solve, r = 8", median_seconds(newton, 201))


def _equation(rank: int, count: int, pivoting: bool = False) -> tuple[np.ndarray, ...]:
    """Two constant and three linear terms, either near the identity or wholly random."""
    rng = np.random.default_rng(0)
    L = rng.normal(size=(3, rank, rank)) / rank**0.5
    if not pivoting:
        L = np.eye(rank) + 0.3 * L
    c = rng.normal(size=(2, rank)) / rank**0.5
    return c, L, rng.uniform(1, 2, (2, count)), rng.uniform(1, 2, (3, count))


def _quadratic_term(rank: int) -> np.ndarray:
    shape = (1, rank, rank * (rank + 1) // 2)
    return 0.3 * np.random.default_rng(1).normal(size=shape) / rank**0.5


def _assemble(c, L, t0, t1) -> tuple[np.ndarray, np.ndarray]:
    return np.tensordot(t1.T, L, 1), (t0.T @ -c)[:, :, None]


def _numpy_solve(*equation: np.ndarray) -> np.ndarray:
    return np.linalg.solve(*_assemble(*equation))


def _sweep(rank: int, count: int, quadratic: bool = False) -> Job:
    """The kernel calls that a sweep makes for one block of points."""
    rng = np.random.default_rng(2)
    anchors = rng.uniform(1, 2, (50, 2))

    def stage(rank: int, rows: int | None, offset: float, rtol: float) -> Callable[[], np.ndarray]:
        c, L, t0, t1 = _equation(rank, count)
        H, t2 = _quadratic_term(rank)[: int(quadratic)], t1[: int(quadratic)]
        features = np.hstack([c.T, *L, *H]).shape[1]
        F = np.triu(rng.normal(size=(features, features)))[:rows]
        solve = partial(kernels.solve_linear, c, L, t0, t1)
        if quadratic:
            newton = partial(kernels.solve_quadratic, c, L, H, t0, t1, t2)
            roots, _ = newton(solve()[0])
            solve = partial(newton, roots * rng.normal(1, offset, roots.shape), rtol=rtol)

        def run() -> np.ndarray:
            x, status = solve()
            if status.any():
                raise RuntimeError("A point failed, so the timing would mean nothing.")
            kernels.feature_norms(F, t0, t1, t2, x)
            return x

        return run

    coarse, fine = stage(rank, None, 0.05, 1e-14), stage(3 * rank // 2 + 2, 48, 1e-5, 1e-10)
    points = rng.uniform(1, 2, (2, count))

    def sweep() -> None:
        if quadratic:
            kernels.nearest(points, anchors)
        kernels.relative_distance(coarse(), fine())

    return sweep

"""POD beside Dask's own SVD, and on a store that is larger than the workers' memory."""

import tempfile
from collections.abc import Iterator

import dask
import dask.array as da
import numpy as np

import opinf_dask as od
from workflows.benchmarks.harness import Row, median_seconds, peak_memory, timed

SNAPSHOTS, MODES = 100, 8


def rows(quick: bool = False) -> Iterator[Row]:
    yield _beside_dask(50_000 if quick else 524_800)
    yield _out_of_core(*((300, 40) if quick else (1400, 520)))


def _beside_dask(length: int) -> Row:
    rng, values = np.random.default_rng(0), np.logspace(0, -15, SNAPSHOTS)
    U, V = (np.linalg.qr(rng.standard_normal((size, SNAPSHOTS)))[0] for size in (length, SNAPSHOTS))
    X = (U * values) @ V.T
    del U
    matrix = da.from_array(X, chunks=(length // 16, -1), name=False).persist()
    ours = median_seconds(lambda: od.pod(matrix, rank=MODES))

    def theirs(blocks: int) -> float:
        U, s, _ = da.linalg.svd(da.from_array(X, chunks=(length // blocks, -1), name=False))
        return median_seconds(lambda: dask.compute(U[:, :MODES], s))

    basis = od.pod(matrix, rank=MODES)
    gap = np.abs(basis.singular_values - values).max()
    skew = np.abs(basis.modes.T @ basis.modes - np.eye(MODES)).max()
    note = f"singular values within {gap:.0e} of the largest, modes orthonormal to {skew:.0e}"
    case = f"POD of {length:,} × {SNAPSHOTS} to {MODES} modes"
    return Row(case, ours, "dask.array.linalg.svd", theirs(16), 3, note)


def _solution(n: int, seed: int) -> np.ndarray:
    v = np.cos(np.arange(n) * (1 + seed / 1000) / n)
    return np.outer(v, v)


def _out_of_core(n: int, count: int) -> Row:
    size = 4 * n * (n + 1) * count
    limit = max(size // 8, 500_000_000)
    solutions = [dask.delayed(_solution)(n, seed) for seed in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        points, structure = od.points(mu=np.arange(count)), od.Structure(["mu"])
        snapshots = od.import_snapshots(solutions, points, structure, folder)
        with od.cluster("local", workers=2, memory=f"{limit}B") as client:
            _, seconds = timed(od.pod, snapshots, rank=4)
            peak = max(client.run(peak_memory).values())
    note = f"two workers limited to {limit / 1e9:.2f} GB each peaked at {peak / 1e9:.2f} GB"
    return Row(f"POD of a {size / 1e9:.1f} GB store", float(seconds), note=note)

"""Write the stores of the present formats to an archive: python -m tests.formats.make NAME.zip

An archive is never made again once it is released. It is a zip, so that no checkout changes a byte.
"""

import json
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import scipy.sparse

import opinf_dask as od
from tests.formats.posed import POSED
from tests.studies.commands import A0, A1, PROBLEM, M, exact, invoke, write

STUDY = f"""{PROBLEM}
[training]
tol = 1e-6

[outputs]
trace = {{ kind = "Trace", units = "J" }}

[sweep]
grid.mu.count = 5

[propagate]
samples = 256
"""
B = np.array([[1.0], [0.0], [2.0]])
MU = np.linspace(0.5, 2, 8)


def riccati():
    A = {"1": scipy.sparse.csr_array(A0), "mu": scipy.sparse.csr_array(A1)}
    return od.Riccati(A, B=B, R=[[2.0]], M=M, parameters={"mu": (0.5, 2)}, solver="low-rank")


def chain():
    """The variance of its last state is a millionth of the first one's, or far less."""
    T = np.eye(6, k=1) + np.eye(6, k=-1)
    A = {"1": T, "mu": -8 * np.eye(6)}
    return od.Lyapunov.controllability(A, np.eye(6, 1), parameters={"mu": (0.5, 2)})


def fill(folder):
    sys.modules["jinja2"] = None  # no report
    invoke("run", write(folder, STUDY), "--out", folder / "study")
    shutil.rmtree(folder / "study/logs")
    record = json.loads((folder / "study/run.json").read_text())
    record |= {"host": "", "pid": 0, "lock": "", "logs": "", "summary": {}}
    (folder / "study/run.json").write_text(json.dumps(record))

    snapshots = od.solve_snapshots(riccati(), od.points(mu=MU), folder / "factors.zarr")
    for method in ("galerkin", "least-squares"):
        od.fit(snapshots, rank=5, method=method).save(folder / f"{method}.zarr")

    od.fit(snapshots, rank=3, method="frame").save(folder / "frame.zarr")
    od.train(riccati(), 1e-6, method="exact").save(folder / "exact.zarr")
    far = {"far": od.outputs.H2Norm(np.eye(1, 6, 5))}
    model = od.train(chain(), 1e-2, method="galerkin", outputs=far)
    assert model.duals
    model.save(folder / "dual.zarr")

    structure = od.Structure(linear=["1", "mu"], constant=["1"])
    solutions = np.array([exact(mu) for mu in MU])
    imported = od.import_snapshots(solutions, od.points(mu=MU), structure, folder / "imported.zarr")
    od.fit(imported, rank=3, method="opinf-plain").save(folder / "opinf-plain.zarr")


def fill_emulator(folder):
    problem = od.Lyapunov({"1": A0, "mu": A1}, M=M, parameters={"mu": (0.5, 2)})
    options = {"store": folder / "evaluations.zarr", "max_evaluations": 100}
    od.emulate(problem, od.outputs.Trace(), 1e-6, **options).save(folder / "emulator.zarr")


def fill_posed(folder):
    for pose, method in POSED.items():
        name, (problem, _) = pose.__name__, pose()
        if method == "exact":
            model = od.train(problem, 1e-6)
        else:
            snapshots = od.solve_snapshots(problem, od.points(mu=MU), folder / f"{name}.zarr")
            model = od.fit(snapshots, method=method)
        model.save(folder / f"{name}-model.zarr")
    sweep_with_gradients(od.load_model(folder / "hermitian-model.zarr"), folder / "results.zarr")


def sweep_with_gradients(model, store):
    return od.sweep(model, od.points(mu=MU), {"x": od.outputs.Entry(0, 1)}, store, gradients=True)


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as scratch,
        zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive,
    ):
        fills = {"emulator": fill_emulator, "posed": fill_posed}
        fills.get(Path(sys.argv[1]).stem, fill)(Path(scratch))
        for path in sorted(Path(scratch).rglob("*")):
            if path.is_file():
                archive.write(path, path.relative_to(scratch))

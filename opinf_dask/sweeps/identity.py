"""What a store records of its sweep, so that it resumes that sweep and no other."""

import contextlib
import hashlib
import json
import sys
import zlib
from collections.abc import Hashable, Mapping

import dask
import dask.local
import numpy as np

from opinf_dask.clusters.execution import compute
from opinf_dask.common.arrays import Array, Json
from opinf_dask.models.interface import OnlineSolver
from opinf_dask.models.model import Model
from opinf_dask.parameters.coefficients import Coefficient, factors_of
from opinf_dask.parameters.functions import checksums
from opinf_dask.storage.stores import UNREADABLE
from opinf_dask.sweeps.blocks import Layout, block_points
from opinf_dask.sweeps.fields import Field, evaluate
from opinf_dask.sweeps.functions import code_digests


def _crc(block: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(block, dtype="<f8").reshape(-1).data)


def content_hash(
    model: Model, layout: Layout, found: dict[str, Field], chunks: Mapping[Hashable, int]
) -> str:
    """A hash of the model's inputs, the variables' shapes and every point."""
    blocks = (block for array in layout.arrays(chunks) for block in array.to_delayed().ravel())
    # Points that are in memory take less time to hash than to send.
    lazy = any(variable.chunks for variable in layout.variables.values())
    checks = list(map(dask.delayed(_crc), blocks))
    points = compute(*checks) if lazy else dask.compute(*checks, scheduler=dask.local.get_sync)
    shapes = {name: list(field.dims.items()) for name, field in found.items() if not field.is_error}
    placing = [(name, v.dims, v.shape) for name, v in layout.variables.items()]
    text = json.dumps(
        [model.fingerprint, shapes, placing, list(layout.sizes), points], sort_keys=True
    )
    return hashlib.sha256(text.encode()).hexdigest()


def _probes(solver: OnlineSolver, found: dict[str, Field], rows: Array) -> dict[str, list[float]]:
    """Checksums of each variable at a few points, to detect changed outputs or snapshots."""
    rows, skipped = rows[: block_points(solver.cost)], ("status", "error_estimate", "residual")
    groups: dict[int, dict[str, Field]] = {}
    for name, field in found.items():
        if not (field.is_error or field.is_gradient or name in skipped):
            groups.setdefault(min(len(rows), block_points(field.cost)), {})[name] = field
    probes = {}
    for count, group in groups.items():
        columns = list(rows[:count].T)
        results = evaluate(solver, group.values(), [count] if columns else [], columns)
        for name, result in zip(group, results, strict=True):
            values = np.nan_to_num(result).reshape(count, -1)
            values = values.real + np.abs(values.imag)
            mixing = 2 + np.cos(np.arange(values.shape[1]) ** 2.0)
            probes[name] = [*(values @ mixing).tolist(), float((np.abs(values) @ mixing).max())]
    return probes


def code_record(model: Model, outputs: object) -> dict[str, list[str]]:
    """Hashes of the Python functions, under the version of Python whose bytecode they hash."""
    problem = model.problem
    matrices = [] if problem is None else [*problem.matrices.values(), *problem.system.values()]
    digests = code_digests([[matrix.given for matrix in matrices], outputs])
    return {str(sys.implementation.cache_tag): digests} if digests else {}


def sampled_values(
    solver: OnlineSolver,
    found: dict[str, Field],
    given: list[Coefficient],
    layout: Layout,
    stored: Mapping[str, Json],
) -> dict[str, Json]:
    """The values that stand for what no hash sees, such as a file that a function reads.

    A problem's functions are called at swept points only, unless the store was begun otherwise.
    """
    known, values, key = solver.parameters, {}, "probes"
    rows = known.probes(4)[:4] if known.bounded else layout.some_points(1)
    if layout.variables and any(factor.is_function for factor in factors_of(given)):
        swept = layout.some_points(int(np.clip(20 * block_points(solver.cost), 64, 1024)))
        values["functions"] = checksums(given, known, swept)
        if key not in stored:
            key, rows = "swept_probes", swept[:: -(-len(swept) // 4)]
    return values | {key: _probes(solver, found, rows)}


def stored_record(attrs: Mapping[str, Json]) -> dict[str, Json]:
    """What a store says of its sweep. A damaged description is empty, and matches no sweep."""
    with contextlib.suppress(*UNREADABLE):
        return dict(json.loads(attrs["layout"]))
    return {}


def is_same(stored: Mapping[str, Json], record: Mapping[str, Json]) -> bool:
    """Whether a store has these `sampled_values` and this `code_record`, where it records them."""
    with contextlib.suppress(*UNREADABLE):
        key = "probes" if "probes" in record else "swept_probes"
        pairs = [(stored[key][name], v, 1e-9) for name, v in record[key].items()]
        known, code = stored.get("functions", {}), stored.get("code", {})
        pairs += [(known.get(k, v), v, 1e-12) for k, v in record.get("functions", {}).items()]
        return all(code.get(tag, own) == own for tag, own in record["code"].items()) and all(
            np.allclose(old, new, rtol=0, atol=tol * new[-1]) for old, new, tol in pairs
        )
    return False


def is_same_store(before: Mapping[str, Json], now: Mapping[str, Json]) -> bool:
    """Whether a store's root still describes the sweep that it did, which may have been resumed."""
    return before["content_hash"] == now.get("content_hash") and (
        before["layout"] == now.get("layout")
        or is_same(stored_record(before), {"code": {}} | stored_record(now))
    )

"""Affine matrices, and whole problems, in a Zarr group."""

import json
from collections.abc import Mapping
from typing import Any

import scipy.sparse as sparse
import zarr

from opinf_dask.common.arrays import Array
from opinf_dask.parameters.coefficients import Coefficient, Factor
from opinf_dask.parameters.functions import describe_functions, recognise_functions
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.description import describe, rebuild
from opinf_dask.problems.problem import Problem
from opinf_dask.storage.stores import write_array


def write_matrices(root: zarr.Group, matrices: Mapping[str, Affine]) -> None:
    """Store the matrices in the group ``matrices``: dense ones whole, sparse ones as CSR."""
    listing: dict[str, list[dict[str, Any]]] = {name: [] for name in matrices}
    group = root.create_group("matrices", overwrite=True)
    for name, affine in matrices.items():
        for i, (coefficient, matrix) in enumerate(affine.terms):
            key = f"{name.replace('[', '').replace(']', '')}_{i}"
            entry = {"array": key, "coefficient": coefficient.to_json(), "shape": matrix.shape}
            listing[name].append(entry | {"sparse": sparse.issparse(matrix)})
            if sparse.issparse(matrix):
                write_array(group, key, [f"{key}_entry"], matrix.data)
                write_array(group, f"{key}_indices", [f"{key}_entry"], matrix.indices)
                write_array(group, f"{key}_indptr", [f"{key}_row"], matrix.indptr)
            else:
                write_array(group, key, [f"{key}_row", f"{key}_column"], matrix)
    group.attrs["terms"] = listing


def read_matrices(root: zarr.Group, functions: Mapping[str, Factor]) -> dict[str, Affine]:
    """The inverse of `write_matrices`."""
    group: Any = root["matrices"]

    def term(entry: dict[str, Any]) -> tuple[Coefficient, Any]:
        key = entry["array"]
        matrix = group[key][...]
        if entry["sparse"]:
            parts = matrix, group[f"{key}_indices"][...], group[f"{key}_indptr"][...]
            matrix = sparse.csr_array(parts, shape=tuple(entry["shape"]))
            matrix.check_format()
        return Coefficient.from_json(entry["coefficient"], functions), matrix

    return {
        name: Affine(name, tuple(map(term, entries)))
        for name, entries in group.attrs["terms"].items()
    }


def write_problem(group: zarr.Group, problem: Problem, table: Array | None = None) -> None:
    """Store a problem in a group of its own, without its solver.

    Python functions are recorded by their values over the ranges, or around the points of `table`,
    which a problem without ranges needs.
    """
    functions = describe_functions(problem.coefficients, problem.parameters, table)
    write_matrices(group, problem.matrices)
    record = describe(problem) | {"functions": functions, "fingerprint": problem.fingerprint}
    group.attrs["problem"] = json.dumps(record)


def read_problem(group: zarr.Group, functions: object = None) -> Problem:
    """The inverse of `write_problem`, given the user's ``coefficients=``.

    Call it within `stores.reading`, which turns what damage raises into a `StoreError`.
    """
    record = json.loads(str(group.attrs["problem"]))
    parameters = Parameters.from_json(record["parameters"])
    factors = recognise_functions(record["functions"], parameters, functions)
    problem = rebuild(record, read_matrices(group, factors))
    if problem.fingerprint != record["fingerprint"]:
        raise ValueError("its matrices do not match their hash")
    return problem

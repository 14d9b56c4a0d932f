"""Affine matrices in a Zarr group."""

from collections.abc import Mapping
from typing import Any

import scipy.sparse as sparse
import zarr

from opinf_dask.parameters.coefficients import Coefficient, Factor
from opinf_dask.problems.affine import Affine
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

"""Matrices written as rows of numbers and expressions."""

from collections import defaultdict
from numbers import Real

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError
from opinf_dask.parameters.splitting import split


def as_table(given: object, name: str, vector: str) -> Array | None:
    """The entries as a 2-D array of objects, or None if `given` is no table with expressions."""
    if not isinstance(given, str | list | tuple) and not hasattr(given, "__array__"):
        return None
    try:
        if np.asarray(given).dtype.kind not in "UO":
            return None
    except ValueError:
        return None
    table = np.array(given, dtype=object)
    if table.ndim > 2 or not table.size:
        raise InputError(f"{name} must be a non-empty matrix, but has shape {table.shape}.")
    return table if table.ndim == 2 else table.reshape((1, -1) if vector == "row" else (-1, 1))


def split_table(table: Array, name: str) -> dict[str, Array]:
    """A table as {coefficient: matrix}, with sums taken apart if that gives fewer terms."""
    return min((_split(table, name, expand) for expand in (False, True)), key=len)


def _split(table: Array, name: str, expand: bool) -> dict[str, Array]:
    terms: dict[str, Array] = defaultdict(lambda: np.zeros(table.shape))
    for (i, j), entry in np.ndenumerate(table):
        if isinstance(entry, Real):
            if entry != 0:
                terms["1"][i, j] = entry
            continue
        # SymPy's expressions print in our grammar.
        if not isinstance(entry, str) and not hasattr(entry, "free_symbols"):
            raise InputError(
                f"{name}[{i}, {j}] is a {type(entry).__name__}. Each entry must be a real number "
                "or an expression such as '-k/m'; or give the whole matrix as a function."
            )
        try:
            for coefficient, number in split(str(entry), expand):
                terms[coefficient][i, j] += number
        except InputError as error:
            hint = " Read a file with read_matrix." if table.size == 1 else ""
            raise InputError(f"In {name}[{i}, {j}]: {error}{hint}") from None
    return dict(terms) or {"1": np.zeros(table.shape)}

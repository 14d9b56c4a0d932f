"""Outputs as plain values and matrices, so that a saved model remembers them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from numbers import Integral

from opinf_dask import outputs as kinds
from opinf_dask.common.arrays import Json
from opinf_dask.errors import InputError
from opinf_dask.outputs.base import Custom, Output
from opinf_dask.parameters.coefficients import Coefficient, factors_of
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine
from opinf_dask.problems.reading import read

# An earlier release would read only the first term of v. It refuses a kind that it does not know.
_AFFINE_QUADRATIC = "AffineQuadratic"


def describe(output: Output, parameters: Parameters) -> tuple[Json, dict[str, Affine]] | None:
    """An output's plain values and its matrices. None if it holds code, which no store does."""
    kind = type(output).__name__
    if isinstance(output, Custom) or getattr(kinds, kind, None) is not type(output):
        return None
    plain, matrices = {}, {}
    for field in dataclasses.fields(output):
        name, value = field.name, getattr(output, field.name)
        if value is None or field.type != "object":  # the annotation of a matrix in any form
            plain[name] = int(value) if isinstance(value, Integral) else value
            continue
        if callable(value):
            return None
        matrix = read(value, name, parameters, vector="column" if name == "B" else "row")
        if any(factor.is_function for factor in factors_of(matrix.given)):
            return None
        matrices[name] = matrix
    if "v" in matrices and matrices["v"].given != [Coefficient()]:
        kind = _AFFINE_QUADRATIC
    return {"kind": kind, "arguments": plain, "matrices": list(matrices)}, matrices


def rebuild(record: Json, matrices: Mapping[str, Affine]) -> Output:
    """The inverse of `describe`."""
    kind = "Quadratic" if record["kind"] == _AFFINE_QUADRATIC else record["kind"]
    if kind not in kinds.__all__:
        raise InputError(f"The store holds the unknown output {kind!r}. Upgrade opinf-dask.")
    return getattr(kinds, kind)(**record["arguments"], **matrices)

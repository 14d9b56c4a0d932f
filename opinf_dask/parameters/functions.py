"""Coefficients that are Python functions: a store keeps their values, and asks for them again."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from opinf_dask.common.arrays import Array
from opinf_dask.errors import InputError
from opinf_dask.parameters.coefficients import Coefficient, Factor, evaluate, factors_of
from opinf_dask.parameters.parameters import Parameters


def _values(factor: Factor, parameters: Parameters, table: Array) -> Array:
    return np.nan_to_num(evaluate([Coefficient(((factor, 1),))], parameters, table)[0])


def describe_functions(
    coefficients: Iterable[Coefficient], parameters: Parameters, table: Array | None
) -> dict[str, Any]:
    """Each function's values at some points, by which it is recognised later."""
    functions = [factor for factor in factors_of(coefficients) if factor.is_function]
    if not functions:
        return {"points": [], "values": {}}
    if table is None:
        table = parameters.probes(8) if parameters.bounded else np.ones((1, len(parameters)))
    table = np.vstack([table[:32], parameters.covered_by(table).probes(8)])
    values = {f.label: _values(f, parameters, table).tolist() for f in functions}
    return {"points": table.tolist(), "values": values}


def is_same_function(factor: Factor, record: Mapping[str, Any], parameters: Parameters) -> bool:
    """Whether `factor` takes the values that the record holds under its label."""
    if not factor.symbols <= set(parameters.symbols):
        return False
    values = _values(factor, parameters, np.array(record["points"]))
    return bool(np.allclose(values, record["values"][factor.label], rtol=1e-12, atol=0))


def recognise_functions(
    record: Mapping[str, Any], parameters: Parameters, offered: Any
) -> dict[str, Factor]:
    """Find each recorded function among those `offered`: one, a list, or a mapping's values."""
    if isinstance(offered, Mapping):
        offered = offered.values()
    candidates = [offered] if callable(offered) else list(offered or ())
    found = {}
    for label in record["values"]:
        factors = (Factor.of(f, label, list(parameters)) for f in candidates if callable(f))
        found[label] = next((f for f in factors if is_same_function(f, record, parameters)), None)
    if missing := [label for label, factor in found.items() if factor is None]:
        cause = "none of those given takes its values" if candidates else "a store cannot hold it"
        raise InputError(
            f"The coefficient {missing[0]} was a Python function, and {cause}. "
            f"Pass the functions for {', '.join(missing)} again with coefficients=[...]."
        )
    return {label: factor for label, factor in found.items() if factor is not None}

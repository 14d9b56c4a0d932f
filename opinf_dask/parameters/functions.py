"""Python functions, as coefficients or matrices: a store keeps their values, and asks for them."""

import contextlib
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from opinf_dask.common.arrays import Array, Json
from opinf_dask.errors import InputError
from opinf_dask.parameters.coefficients import Coefficient, Factor, Member, evaluate, factors_of
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.parameters.sampled.calls import Digest, MatrixFunction
from opinf_dask.parameters.sampled.weights import Weights

# Each range is recorded in this many steps, so that an edit to part of a look-up table shows.
_STEPS = 64


def _values(factor: Factor, parameters: Parameters, table: Array) -> Array:
    return np.nan_to_num(evaluate([factor.coefficient], parameters, table)[0])


def _weights(factor: Factor) -> Weights | None:
    family = factor.evaluate.family if isinstance(factor.evaluate, Member) else None
    return family if isinstance(family, Weights) else None


def _original(factor: Factor) -> Factor:
    """The factor itself or, for an interpolation weight, that of the function it interpolates."""
    weights = _weights(factor)
    return factor if weights is None else weights.source.factor


def describe_functions(
    coefficients: Iterable[Coefficient], parameters: Parameters, table: Array | None
) -> dict[str, Json]:
    """Each function's values at some points, by which it is recognised later."""
    factors = [factor for factor in factors_of(coefficients) if factor.is_function]
    if not factors:
        return {"points": [], "values": {}}
    if table is None or not len(table):
        table = parameters.probes(8) if parameters.bounded else np.ones((1, len(parameters)))
    domain, rng = parameters.covered_by(table), np.random.default_rng(0)
    steps = np.tile((np.arange(_STEPS) + rng.random()) / _STEPS, (len(parameters), 1))
    table = np.vstack(
        [table[:32], domain.probes(8), domain.from_unit(rng.permuted(steps, axis=1).T)]
    )
    functions = dict.fromkeys(map(_original, factors))
    record: dict[str, Json] = {
        "points": table.tolist(),
        "values": {f.label: _values(f, parameters, table).tolist() for f in functions},
    }
    if digests := [f.evaluate for f in functions if isinstance(f.evaluate, Digest)]:
        record["matrices"] = {d.source.label: d.source.to_json() for d in digests}
        families = dict.fromkeys(filter(None, map(_weights, factors)))
        record["weights"] = [weights.to_json() for weights in families]
    return record


def checksums(
    coefficients: Iterable[Coefficient], parameters: Parameters, table: Array
) -> dict[str, list[float]]:
    """For each function: a mixture of its values at some points, and one of their sizes."""
    found, mixing = {}, 2 + np.cos(np.arange(len(table)) ** 2.0)
    for factor in dict.fromkeys(map(_original, factors_of(coefficients))):
        if factor.is_function:
            with contextlib.suppress(InputError):  # beyond its ranges, where it may go uncalled
                values = np.clip(_values(factor, parameters, table), -1e300, 1e300)
                found[factor.label] = [float(values @ mixing), float(np.abs(values) @ mixing)]
    return found


def ignored_defaults(coefficients: Iterable[Coefficient], names: Iterable[object]) -> list[str]:
    """Those of `names` that a function takes with a default value, and so is not given."""
    given = list(map(str, names))
    factors = map(_original, factors_of(coefficients))
    return list(dict.fromkeys(name for f in factors for name in given if name in f.defaults))


def is_same_function(factor: Factor, record: Mapping[str, Json], parameters: Parameters) -> bool:
    """Whether `factor` takes the values that the record holds under its label."""
    factor = _original(factor)
    if not factor.symbols <= set(parameters.symbols) or factor.label not in record["values"]:
        return False
    try:
        values = _values(factor, parameters, np.array(record["points"]))
    except (InputError, TypeError):  # such as a matrix where a number was
        return False
    return bool(np.allclose(values, record["values"][factor.label], rtol=1e-12, atol=0))


def _recognised(
    label: str, function: Callable[..., object], record: Mapping[str, Json], parameters: Parameters
) -> Factor | None:
    try:
        if (matrix := record.get("matrices", {}).get(label)) is None:
            factor = Factor.of(function, label, list(parameters))
        else:
            factor = MatrixFunction.from_json(matrix, function, parameters).factor
    except InputError:
        return None
    return factor if is_same_function(factor, record, parameters) else None


def recognise_functions(
    record: Mapping[str, Json], parameters: Parameters, offered: object
) -> dict[str, Factor]:
    """Find each recorded function among those `offered`: one, a list, or a mapping's values."""
    offered = offered.values() if isinstance(offered, Mapping) else offered
    candidates = [
        f for f in (offered if isinstance(offered, Iterable) else [offered]) if callable(f)
    ]
    found = {}
    for label in record["values"]:
        matches = (_recognised(label, function, record, parameters) for function in candidates)
        if (factor := next(filter(None, matches), None)) is not None:
            found[label] = factor
    matrices = record.get("matrices", {})
    if missing := [label for label in record["values"] if label not in found]:
        names = list(dict.fromkeys(matrices.get(label, [label])[0] for label in missing))
        cause = "none of those given takes its values" if candidates else "a store cannot hold it"
        raise InputError(
            f"The {'argument' if missing[0] in matrices else 'coefficient'} {names[0]} was a "
            f"Python function, and {cause}. "
            f"Pass the functions for {', '.join(names)} again with coefficients=[...]."
        )
    for weights in record.get("weights", ()):
        source = matrix_function(found[weights["source"]])
        found |= {factor.label: factor for factor in Weights.from_json(weights, source).factors}
    return found


def matrix_function(factor: Factor) -> MatrixFunction:
    """The function that a recognised factor stands for."""
    assert isinstance(factor.evaluate, Digest)
    return factor.evaluate.source

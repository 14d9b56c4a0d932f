"""Models in Zarr stores. docs/formats.md describes the layout."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from opinf_dask.bases.basis import Basis
from opinf_dask.errors import InputError, StoreError
from opinf_dask.models.fitting.data import TrainingData
from opinf_dask.models.fitting.estimate import Estimator
from opinf_dask.models.fitting.inference import WEIGHTS
from opinf_dask.models.model import Lineage, Model, Selection
from opinf_dask.models.operators import Operators
from opinf_dask.models.surrogate import Surrogate
from opinf_dask.parameters.functions import describe_functions, recognise_functions
from opinf_dask.parameters.parameters import Parameters
from opinf_dask.problems.affine import Affine, hash_matrices
from opinf_dask.problems.structure import Structure
from opinf_dask.snapshots.encoding import Encoding
from opinf_dask.storage import stores
from opinf_dask.storage.matrix_io import read_matrices, write_matrices

FORMAT = stores.Format("model", 1)

_REMEDY = "Save the model again, or run the study again."

Arrays = dict[str, tuple[tuple[str, ...], Any]]


def model_hash(model: Model) -> str:
    """A hash of what a model was made from. Unlike its numbers, this is free of rounding."""
    choices = [
        model.rank,
        model.method,
        model.basis.kind,
        model.basis.normalized,
        model.basis.source,
    ]
    text = json.dumps([model.lineage.snapshots, choices, model.parameters.to_json()])
    return hashlib.sha256(text.encode()).hexdigest()


def _operator_arrays(prefix: str, operators: Operators | None) -> Arrays:
    if operators is None:
        return {}
    mode, row = f"{prefix}mode", f"{prefix}equation_row"
    return {
        f"{prefix}c": (("constant_term", row), operators.c),
        f"{prefix}L": ((f"{prefix}linear_term", row, mode), operators.L),
        f"{prefix}H": (("quadratic_term", row, f"{mode}_pair"), operators.H),
    }


def _arrays(model: Model) -> Arrays:
    data, chosen, estimator = model.data, model.selection, model.surrogate.estimator
    search = np.array(list(chosen.search.values())).reshape(-1, len(WEIGHTS))
    arrays: Arrays = {
        "modes": (("mode", "entry"), model.basis.modes.T),
        "frame": (("row", "frame_column"), model.encoding.frame),
        "singular_values": (("singular_value",), model.basis.singular_values),
        **_operator_arrays("", model.surrogate.operators),
        "residual_factor": (("residual_row", "feature"), model.surrogate.residual_factor),
        **_operator_arrays("richer_", estimator.richer),
        "richer_sketch": (("richer_sketch_row", "richer_feature"), estimator.sketch),
        "points": (("sample", "parameter"), data.table),
        "coordinates": (("sample", "training_mode"), data.coordinates),
        "outside": (("sample",), data.outside),
        "training_c": (("constant_term", "training_equation_row"), data.constant),
        **_operator_arrays("training_", data.galerkin),
        "training_sketch": (("sketch_row", "training_feature"), data.sketch),
        "held_out_error": (("sample",), chosen.errors),
        "projection_error": (("sample",), chosen.projection_errors),
        "search": (("variant", "weight"), search),
    }
    return {name: entry for name, entry in arrays.items() if entry[1] is not None}


def _description(model: Model) -> str:
    data, chosen, estimator = model.data, model.selection, model.surrogate.estimator
    given = [c for matrix in model.lineage.feedback.values() for c in matrix.coefficients]
    coefficients = [*data.structure.coefficients, *given]
    # One text, since the stores' own JSON has no NaN or infinity and need not keep an order.
    return json.dumps(
        {
            "shape": model.shape,
            "parameters": data.domain.to_json(),
            "structure": data.structure.to_json(),
            "functions": describe_functions(coefficients, data.domain, data.table),
            "basis": [model.basis.kind, model.basis.normalized, model.basis.source],
            "training": [data.frame_loss, data.definiteness, data.fixed],
            "selection": [chosen.method, chosen.reason, chosen.variant, chosen.weight],
            "variants": list(chosen.search),
            "estimator": [estimator.distance_factor, estimator.residual_factor, estimator.floor],
            "lineage": [model.lineage.equation, model.lineage.problem, model.lineage.snapshots],
            "history": None if model.history is None else model.history.to_dict(),
        }
    )


def _checksum(description: str, arrays: Mapping[str, Any], matrices: Mapping[str, Affine]) -> str:
    """Covers what the chunks' own checksums cannot: a missing chunk, and the metadata."""
    digest = hashlib.sha256(hash_matrices(description, matrices).encode())
    for name, values in sorted(arrays.items()):
        digest.update(json.dumps([name, values.shape]).encode())
        digest.update(np.ascontiguousarray(values, dtype="<f8").reshape(-1).data)
    return digest.hexdigest()


def _write(model: Model, location: str) -> None:
    arrays, description = _arrays(model), _description(model)
    summary = {
        "equation": model.lineage.equation,
        "rank": model.rank,
        "method": model.method,
        "held_out_error": model.held_out_error,
        "description": description,
    }
    root = FORMAT.create(location, model_hash(model), summary | {"complete": False})
    for name, (dims, values) in arrays.items():
        stores.write_array(root, name, dims, values)
    write_matrices(root, model.lineage.feedback)
    plain = {name: values for name, (_, values) in arrays.items()}
    checksum = _checksum(description, plain, model.lineage.feedback)
    stores.publish(root)
    stores.publish(root, arrays=list(arrays), checksum=checksum, complete=True)


def save_model(model: Model, store: stores.StoreLike, overwrite: bool) -> None:
    """See `Model.save`."""
    location = stores.locate(store)
    with stores.exclusive(location), stores.writing(location):
        root = FORMAT.find(location)
        other = root is not None and root.attrs.get("content_hash") != model_hash(model)
        if root is not None and root.attrs.get("complete") and other and not overwrite:
            raise InputError(
                f"{location} holds another model. It is left untouched; choose another path, "
                "or pass overwrite=True."
            )
        with stores.replacing(location) as target:
            _write(model, target)


def load_model(store: stores.StoreLike, *, coefficients: Any = None) -> Model:
    """Load a saved model. It needs neither the snapshots nor the matrices.

    Parameters
    ----------
    store
        A path or an fsspec URL.
    coefficients
        The Python functions among the problem's coefficients, if it had any, in any order.

    Raises
    ------
    StoreError
        If the store is unfinished or damaged.
    """
    location = stores.locate(store)
    root: Any = FORMAT.open(location)
    if not root.attrs.get("complete"):
        raise StoreError(f"{location} is unfinished: saving it was interrupted. {_REMEDY}")
    with stores.reading(f"The model in {location}", _REMEDY):
        facts = json.loads(root.attrs["description"])
        domain = Parameters.from_json(facts["parameters"])
        functions = recognise_functions(facts["functions"], domain, coefficients)
        arrays = {name: root[name][...] for name in root.attrs["arrays"]}
        feedback = read_matrices(root, functions)
        if _checksum(root.attrs["description"], arrays, feedback) != root.attrs["checksum"]:
            raise ValueError("its contents do not match their checksum")
    structure = Structure.from_json(facts["structure"], functions)
    return _assemble(facts, arrays, domain, structure, feedback)


def _assemble(
    facts: dict[str, Any],
    arrays: dict[str, Any],
    domain: Parameters,
    structure: Structure,
    feedback: Mapping[str, Affine],
) -> Model:
    def operators(prefix: str) -> Operators:
        c, L, H = (arrays[prefix + name] for name in "cLH")
        return Operators(
            c, L, H, facts["selection"][0] == "least-squares" and prefix != "training_"
        )

    kind, normalized, source = facts["basis"]
    frame_loss, definiteness, fixed = facts["training"]
    data = TrainingData(
        domain=domain,
        structure=structure,
        table=arrays["points"],
        coordinates=arrays["coordinates"],
        outside=arrays["outside"],
        frame_loss=frame_loss,
        definiteness=definiteness,
        kind=kind,
        normalized=normalized,
        fixed=fixed,
        constant=arrays.get("training_c"),
        galerkin=operators("training_") if "training_L" in arrays else None,
        sketch=arrays.get("training_sketch"),
    )
    method, reason, variant, weight = facts["selection"]
    errors, floors = arrays["held_out_error"], arrays["projection_error"]
    search = dict(zip(facts["variants"], arrays["search"], strict=True))
    selection = Selection(method, reason, variant, weight, errors, floors, search)
    equation, problem, snapshots = facts["lineage"]
    estimator = Estimator(operators("richer_"), arrays.get("richer_sketch"), *facts["estimator"])
    surrogate = Surrogate.of(data, selection.method, operators(""), estimator)
    encoding = Encoding(tuple(facts["shape"]), arrays.get("frame"))
    return Model(
        Basis(arrays["modes"].T, arrays["singular_values"], kind, normalized, encoding, source),
        replace(surrogate, residual_factor=arrays.get("residual_factor")),
        data,
        selection,
        Lineage(equation, problem, snapshots, feedback),
        None if facts["history"] is None else xr.Dataset.from_dict(facts["history"]),
    )

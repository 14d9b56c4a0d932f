"""Small datasets in Zarr stores: the errors of a validation, and statistics."""

import hashlib
import json

import numpy as np
import xarray as xr

from opinf_dask.errors import StoreError
from opinf_dask.storage import stores
from opinf_dask.storage.filesystems import require_distinct

FORMAT = stores.Format("statistics", 1)

_REMEDY = "Run the study again to repair it."


def _checksum(variables: dict[str, xr.Variable]) -> str:
    """Covers what the chunks' own checksums cannot: a missing chunk, and the metadata."""
    digest = hashlib.sha256()
    for name, variable in variables.items():
        values = variable.values
        digest.update(json.dumps([name, variable.dims, values.shape]).encode())
        if values.dtype.kind in "UOT":
            digest.update(json.dumps(values.tolist()).encode())
        else:  # Zarr stores no chunk of NaN, so their bits are not kept
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


def save_dataset(dataset: xr.Dataset, location: str, content_hash: str) -> None:
    """Write a dataset, in place of any that is there."""
    variables = {str(name): variable for name, variable in dataset.load().variables.items()}
    with stores.writing(location):
        require_distinct(location, variables)
        if FORMAT.find(location) is not None:
            stores.clear(location)
        root = FORMAT.create(location, content_hash, dataset.attrs | {"complete": 0})
        for name, variable in variables.items():
            stores.write_array(root, name, list(map(str, variable.dims)), variable, variable.attrs)
        layout = {"variables": list(variables), "attributes": list(dataset.attrs)}
        stores.publish(
            root,
            coordinates=" ".join(map(str, dataset.coords)),
            layout=json.dumps(layout | {"coordinates": list(dataset.coords)}),
            checksum=_checksum(variables),
            complete=1,
        )


def load_dataset(location: str) -> xr.Dataset:
    """Read a dataset into memory.

    Raises
    ------
    StoreError
        If it is unfinished or damaged.
    """
    root = FORMAT.open(location)
    if not root.attrs.get("complete"):
        raise StoreError(f"{location} is unfinished. {_REMEDY}")
    with stores.reading(location, _REMEDY):
        layout, variables = json.loads(str(root.attrs["layout"])), {}
        for name in layout["variables"]:
            values = np.asarray((array := stores.member(root, name))[...])
            values = values if values.dtype.kind in "biuf" else values.astype(object)
            variables[name] = xr.Variable(
                getattr(array.metadata, "dimension_names", None) or (), values, array.attrs
            )
        if _checksum(variables) != root.attrs["checksum"]:
            raise ValueError("its contents do not match their checksum")
        attrs = {name: root.attrs[name] for name in layout["attributes"]}
    return xr.Dataset(variables, attrs=attrs).set_coords(layout["coordinates"])

"""Parametric Lyapunov and Riccati equations by Operator Inference on Dask, Zarr and xarray.

The names in ``__init__.pyi``, with those of `opinf_dask.outputs` and `opinf_dask.plots`, are the
public interface. Each is imported on first use, so that importing the package costs nothing.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Zarr groups, file systems and locks."""

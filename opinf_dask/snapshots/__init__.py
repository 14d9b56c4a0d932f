"""The vector encoding, the Zarr store and the task graph that fills it."""

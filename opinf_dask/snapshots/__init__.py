"""Full-order solutions in a Zarr store, and their encoding as vectors.

`solving` and `importing` fill a `store`, whose `arrays` the workers read and write. `snapshots`
reads a finished one. `encoding` turns a solution into a vector, a low-rank one in a shared `frame`.
"""

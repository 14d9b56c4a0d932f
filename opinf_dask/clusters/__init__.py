"""Starting (`owned`) or joining (`joined`) a Dask cluster, and running tasks (`execution`)."""

"""Starting or joining a local, Slurm or other cluster."""

from tests.slurm import slurm  # noqa: F401

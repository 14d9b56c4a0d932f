#!/bin/bash
# Driver and workers in one job: the study uses slurm-allocation.toml.
#   sbatch allocation.sbatch STUDY.toml DIR
# It needs workers / workers_per_job tasks and one for the driver, each with
# workers_per_job * threads cores.
#SBATCH --job-name=opinf-driver
#SBATCH --ntasks=9
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=08:00:00
#SBATCH --no-kill

# No srun here: the driver runs once, and calls srun to start the workers.
exec opinf-dask run "${1:?name a study file}" --out "${2:?name an output folder}"

#!/bin/bash
# A driver whose workers are jobs of their own: the study uses slurm-jobs.toml.
#   sbatch driver.sbatch STUDY.toml DIR
# Submitting it again resumes the study. `opinf-dask submit` writes such a script for you.
#SBATCH --job-name=opinf-driver
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=24:00:00

# exec lets Slurm's SIGTERM reach the driver, which then cancels its workers.
exec opinf-dask run "${1:?name a study file}" --out "${2:?name an output folder}"

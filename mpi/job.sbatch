#!/bin/bash
# From the repository's root, with rsmatmul's environment active:
#     sbatch mpi/job.sbatch A.npy B.npy -o C.npy
#SBATCH --job-name=rsmatmul
#SBATCH --ntasks=18
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=00:30:00
# Go on when a node fails:
#SBATCH --no-kill
set -euo pipefail

export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"

# Not srun: Open MPI supports its fault tolerance only under its own mpiexec, which reads the allocation itself.
rsmatmul launch -n "$SLURM_NTASKS" mpi/job.py "$@"

#!/bin/bash
# With rsmatmul's environment active, in a folder that every host can reach:
#     sbatch mpi/job.sbatch A.npy B.npy -o C.npy [FLAG OF rsmatmul multiply ...]
#
# Each host has a master and a worker. MPI ends the whole job when it loses a host, so the job is then
# queued again, and goes on from the tiles in its checkpoint.
#SBATCH --job-name=rsmatmul
#SBATCH --nodes=17
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=2
#SBATCH --time=00:30:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

hosts=$SLURM_JOB_NUM_NODES
most_restarts=3
bad_input=2
export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"

for argument in "$@"; do
    if [[ $argument == --se* ]]; then # --secret, or short for it
        echo "job.sbatch: every host has a master here, so --secret would hide nothing from any of them;" \
            "run rsmatmul launch with one rank on each host, and the masters on hosts that you trust" >&2
        exit $bad_input
    fi
done

# Not srun: Open MPI supports its fault tolerance only under its own mpiexec, which reads the allocation itself.
# Ranks are dealt out to the hosts in turn, so host i gets master i and worker i.
status=0
rsmatmul launch -n $((2 * hosts)) --map-by node -- -m rsmatmul multiply --backend mpi --masters "$hosts" \
    --checkpoint "rsmatmul-$SLURM_JOB_ID.checkpoint" "$@" || status=$?

# MPI can notice a lost host before Slurm does, and Slurm would then take the job to have failed by itself.
# A job that was cancelled, or that Slurm is already requeueing, is no longer RUNNING.
if ((status != 0 && status != bad_input && ${SLURM_RESTART_COUNT:-0} < most_restarts)); then
    if [ "$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T)" = RUNNING ]; then
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit $status

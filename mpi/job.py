"""An MPI job to start your own from: the product of two .npy files, or of random matrices as a trial of the cluster.

    rsmatmul launch -n 9 mpi/job.py A.npy B.npy -o C.npy
    rsmatmul launch -n 12 --map-by node mpi/job.py --masters 6    (a master and a worker on each of 6 hosts)

Each master reads and writes only its own rows. `rsmatmul multiply --backend mpi` also resumes; see job.sbatch.
"""

import argparse
import os

import numpy as np

import rsmatmul as rs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("inputs", nargs="*", metavar="FILE", help="A.npy and B.npy (default: random 8-bit matrices)")
parser.add_argument("-o", "--output", metavar="C.npy")
parser.add_argument("--masters", type=int, default=1, help="how many of the ranks are masters (default: %(default)s)")
parser.add_argument("--size", type=int, default=2000, help="of the random matrices (default: %(default)s)")
parser.add_argument("--modulus", type=int)
parser.add_argument("--timeout", type=float, metavar="SECONDS")
options = parser.parse_args()
if len(options.inputs) not in (0, 2):
    parser.error("give two files, or none")


def own_rows(masters):
    """This master's rows of a and of b."""
    if options.inputs:
        matrices = [np.load(path, mmap_mode="r") for path in options.inputs]
        return [np.array_split(matrix, masters.size)[masters.rank] for matrix in matrices]
    height = len(range(masters.rank, options.size, masters.size))
    return np.random.default_rng(masters.rank).integers(0, 256, (2, height, options.size), np.uint8)


def save(masters, rows, path):
    """Write into one file, which gets its name once it is whole. The masters take turns, as NFS needs."""
    heights = masters.allgather(len(rows))
    first = sum(heights[: masters.rank])
    draft = f"{path}.draft"
    for turn in range(masters.size):
        if turn == masters.rank:
            file = np.lib.format.open_memmap(draft, "r+" if turn else "w+", rows.dtype, (sum(heights), *rows.shape[1:]))
            file[first : first + len(rows)] = rows
            file.flush()
        masters.Barrier()
    if masters.rank == 0:
        os.replace(draft, path)


with rs.MPICluster(masters=options.masters) as cluster:
    if cluster is not None:  # the workers read and write nothing
        a, b = own_rows(cluster.masters)
        if options.masters > 1:
            a, b = cluster.part(a), cluster.part(b)
        rows, report = rs.matmul(
            a, b, modulus=options.modulus, cluster=cluster, timeout=options.timeout, return_report=True
        )
        if cluster.masters.rank == 0:
            print(report)
        if options.output and options.masters > 1:
            save(cluster.masters, rows, options.output)
        elif options.output:
            np.save(options.output, rows)

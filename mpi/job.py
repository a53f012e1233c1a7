"""A ready MPI job: the product of two .npy files, or of random matrices as a trial of the cluster.

rsmatmul launch -n 9 mpi/job.py A.npy B.npy -o C.npy
"""

import argparse

import numpy as np

import rsmatmul as rs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("inputs", nargs="*", metavar="FILE", help="A.npy and B.npy (default: random 8-bit matrices)")
parser.add_argument("-o", "--output", metavar="C.npy")
parser.add_argument("--size", type=int, default=2000, help="of the random matrices (default: %(default)s)")
parser.add_argument("--modulus", type=int)
parser.add_argument("--timeout", type=float, metavar="SECONDS")
options = parser.parse_args()
if len(options.inputs) not in (0, 2):
    parser.error("give two files, or none")

with rs.MPICluster() as cluster:
    if cluster is not None:  # only rank 0 reads or writes anything
        a, b = [np.load(path, mmap_mode="r") for path in options.inputs] or np.random.default_rng(0).integers(
            0, 256, (2, options.size, options.size), np.uint8
        )
        product, report = rs.matmul(
            a, b, modulus=options.modulus, cluster=cluster, timeout=options.timeout, return_report=True
        )
        print(report)
        if options.output:
            np.save(options.output, product)

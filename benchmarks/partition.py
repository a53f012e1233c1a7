"""Three jobs, with the last host's cable pulled during the second.

benchmarks/namespaces.sh 4 -n 7 --host host1:1,host2:2,host3:2,host4:2 benchmarks/partition.py
"""

import subprocess

import numpy as np

import rsmatmul as rs
from rsmatmul.adversary import Delay


def pull_cable(event):
    if event.heard == 1:
        subprocess.run(["ip", "-n", "switch", "link", "set", "cable4", "down"], check=True)


with rs.MPICluster() as cluster:
    if cluster is not None:
        a, b = np.random.default_rng(0).integers(0, 256, (2, 2000, 2000))
        truth = a.astype(float) @ b
        # The last host's two workers go first and are slow, so the cut finds them with their shares and no answer out.
        stages = {
            "whole": {"audit": True},
            "cut off in mid-job": {"inject": {4: Delay(3), 5: Delay(3)}, "progress": pull_cable},
            "afterwards": {},
        }
        for name, keywords in stages.items():
            product, report = rs.matmul(a, b, cluster=cluster, return_report=True, **keywords)
            missing = [report.addresses[worker] for worker in report.missing]
            print(f"{name}: exact {np.array_equal(product, truth)}, {report.times['total']:.2f} s, missing {missing}")

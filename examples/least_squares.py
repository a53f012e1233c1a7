"""Least squares by conjugate gradients, while one worker lies and another is killed. It needs scikit-learn.

The model predicts which digit each of scikit-learn's 1,797 pictures shows, from its pixels.
"""

import os
import signal

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.datasets import load_digits

import rsmatmul as rs

STEPS = 50
LIAR, VICTIM = 1, 3

pixels, digits = load_digits(return_X_y=True)
pixels = pixels[:, pixels.std(axis=0) > 0]
a, y = (pixels - pixels.mean(axis=0)) / pixels.std(axis=0), digits - digits.mean()


def solve(stored, kill_at=None, **keywords):
    """Return each iterate of SciPy's cg on the normal equations, and the workers that were caught lying."""
    iterates, caught = [], set()

    def times(matrix, vector):
        product, report = matrix.matmul(vector, return_report=True, **keywords)
        caught.update(report.faulty)
        return product

    def after_step(x):
        iterates.append(x.copy())
        if len(iterates) == kill_at:
            os.kill(int(cluster.health[VICTIM].address.split()[1]), signal.SIGKILL)

    normal = LinearOperator((a.shape[1],) * 2, lambda x: times(stored.T, times(stored, x)), dtype=float)
    cg(normal, times(stored.T, y), rtol=0, maxiter=STEPS, callback=after_step)
    return np.array(iterates), caught


def distances(iterates):
    """Return how far each iterate's predictions are from the best ones."""
    best = np.linalg.lstsq(a, y)[0]
    return np.linalg.norm((iterates - best) @ a.T, axis=1) / np.linalg.norm(a @ best)


lies = {LIAR: rs.adversary.BitFlip()}
with rs.ProcessCluster(workers=6) as cluster:
    with cluster.store(a, split=(4, 1)) as stored:
        quiet, _ = solve(stored)
        troubled, caught = solve(stored, kill_at=STEPS // 2, inject=lies, audit=True)
    # Without spare workers or a check, every answer is believed. Only the liar troubles this run.
    with cluster.store(a, split=(6, 1), scheme="uncoded") as stored:
        unprotected, _ = solve(stored, inject=lies, verify=False, faults=0)

assert troubled.tobytes() == quiet.tobytes()
assert caught == {LIAR}
assert distances(troubled)[-1] < 1e-4 < 0.1 < distances(unprotected)[-1]
print(f"protected: off by {distances(troubled)[-1]:.1e} after {STEPS} steps, with the bits of a quiet run")
print(f"unprotected: off by {distances(unprotected)[-1]:.1e}")

steps = np.arange(1, STEPS + 1)
plt.semilogy(steps, distances(unprotected), color="tab:red", label="unprotected workers, one lying")
plt.semilogy(steps, distances(quiet), color="lightgray", linewidth=6, label="a quiet run")
plt.semilogy(steps, distances(troubled), color="tab:blue", label="rsmatmul, one lying and one killed")
plt.axvline(STEPS // 2, color="gray", linestyle=":", label=f"worker {VICTIM} is killed")
plt.xlabel("step of conjugate gradients")
plt.ylabel("relative distance from the best predictions")
plt.legend(loc="lower left")
plt.savefig("least_squares.png")
print("wrote least_squares.png")

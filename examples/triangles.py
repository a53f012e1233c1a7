"""Count the triangles in a graph. Entry (i, j) of A @ A is the number of neighbours that i and j share."""

import numpy as np

import rsmatmul as rs

upper = np.triu(np.random.default_rng(0).random((500, 500)) < 0.05, 1)
adjacent = upper | upper.T

shared = rs.matmul(adjacent, adjacent, inject={0: rs.adversary.Garbage(), 1: rs.adversary.Hang()})
triangles = shared[adjacent].sum() // 6
print(f"{upper.sum()} edges, {triangles} triangles")

neighbours = [set(np.flatnonzero(row)) for row in upper]
assert triangles == sum(len(neighbours[i] & neighbours[j]) for i, j in np.argwhere(upper))

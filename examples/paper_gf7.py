"""The paper's first example, step by step: five workers over GF(7), any four of which are enough."""

import numpy as np

import rsmatmul as rs

a = np.array([[1, 2], [3, 4]])
b = np.array([[5, 6], [0, 1]])

code = rs.PolynomialCode(m=2, n=2, workers=5, modulus=7, points=range(5))
job = code.encode(a, b)

print("Worker i holds A0 + i A1 and B0 + i^2 B1, and multiplies them:")
results = {}
for i, task in enumerate(job.tasks):
    results[i] = task()
    print(f"  worker {i}: {task.a[0]} . {task.b[:, 0]} = {results[i][0, 0]}")

print("The results are values of h(x) = A0 B0 + A1 B0 x + A0 B1 x^2 + A1 B1 x^3. Worker 0 is slow, so without it:")
word = [result[0, 0] for result in results.values()]
print("  coefficients of h:", rs.ReedSolomon(range(5), k=4, modulus=7).decode(word, erasures=[0]).value)

del results[0]
product = job.decode(results).value
print("Those are the blocks of the product:", product.tolist())
assert np.array_equal(product, a @ b % 7)

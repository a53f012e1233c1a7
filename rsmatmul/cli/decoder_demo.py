"""`rsmatmul demo decoder` finds a liar over GF(7), in numbers that can be checked by hand."""

import numpy as np

from ..api.polynomial_code import PolynomialCode
from ..api.reed_solomon import ReedSolomon
from ..arrays import Array
from ..field.field import Field
from ..reedsolomon import berlekamp_welch, gao
from ..reedsolomon.points import Points
from ..reedsolomon.polynomials import divide

_A, _B = np.array([[1, 2], [3, 4]]), np.array([[1, 3], [2, 0]])
_P = _WORKERS = 7
_K, _LIAR, _LIE = 4, 2, 3


def _polynomial(coefficients: Array) -> str:
    powers = ["", "x", *(f"x^{degree}" for degree in range(2, len(coefficients)))]
    terms = [power if c == 1 and power else f"{c}{power}" for c, power in zip(coefficients, powers, strict=False) if c]
    return " + ".join(terms) or "0"


def run(plot: str | None) -> int:
    if plot:
        raise ValueError("the decoder demo draws no figure; leave out --plot")
    workers, field = range(_WORKERS), Field(_P)
    job, code = PolynomialCode(2, 2, _WORKERS, _P, workers).encode(_A, _B), ReedSolomon(workers, _K, _P)
    results = {worker: (task() + _LIE * (worker == _LIAR)) % _P for worker, task in enumerate(job.tasks)}
    word, points = np.array([result.item() for result in results.values()]), Points(field, workers)

    print(f"All is mod {_P}. a has the rows A0 = {_A[0]} and A1 = {_A[1]},")
    print(f"and b has the columns B0 = {_B[:, 0]} and B1 = {_B[:, 1]}.")
    print("\n1. The shares. Worker x gets A0 + A1 x and B0 + B1 x^2, and multiplies them.")
    for worker, task in enumerate(job.tasks):
        lie = f", but it lies and says {word[worker]}" * (worker == _LIAR)
        print(f"   worker {worker}: {task.a[0]} . {task.b[:, 0]} = {task().item()}{lie}")
    print("\n2. The codeword. Right results are values of h = A0 B0 + A1 B0 x + A0 B1 x^2 + A1 B1 x^3.")
    print(f"   the codeword: {np.array([task().item() for task in job.tasks])}\n   received, y:  {word}")
    print(f"\n3. The syndrome. Any {_K} values fix h, so a codeword gives 0 in {_WORKERS - _K} parity checks.")
    for check, value in zip(code.parity_check_matrix, code.syndrome(word), strict=True):
        print(f"   {check} . y = {value}")

    print("\n4. Berlekamp-Welch. If E is 0 where y is wrong, and Q = h E, then Q(x) = y E(x) at every x.")
    q, e = berlekamp_welch.solve(points, workers, word, _K)
    for powers, y in zip(field.powers(points.x, len(q)), word, strict=True):
        print(f"   x = {powers[1]}: {powers} . [{' '.join(f'q{i}' for i in range(len(q)))}] = {y} (e0 + {powers[1]})")
    print(f"   Q = {_polynomial(q)}, E = {_polynomial(e)}, and Q / E = {_polynomial(divide(field, q, e)[0])}")

    print("\n5. Gao. Euclid's algorithm starts from r0, which is 0 at every x, and r1, which passes through y.")
    print(f"   It keeps r = v r1 mod r0, and stops at a degree below ({_WORKERS} + {_K}) / 2.")
    for step, (r, v) in enumerate(gao.remainders(points, workers, word, _K)):
        print(f"   r{step} = {_polynomial(r):<44}v{step} = {_polynomial(v)}")
    print(f"   r{step} / v{step} = {_polynomial(divide(field, r, v)[0])}")

    decoded = job.decode(results, verify=False)
    print(f"\n6. The locator is {_polynomial(decoded.locator)}, which is 0 at a liar's x.")
    for worker, error in decoded.errors.items():
        print(f"   caught lying: worker {worker}, who added {error.item()}")
    print(f"\n7. The product has the coefficients of h, column by column: {decoded.value.tolist()}")
    print(f"   NumPy's own integer product: {(_A @ _B % _P).tolist()}")
    return int(not np.array_equal(decoded.value, _A @ _B % _P))

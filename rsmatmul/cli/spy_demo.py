"""`rsmatmul demo spy` multiplies a picture, and shows what workers can make of the shares that they were sent."""

import io
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..adversary import Garbage, Spy
from ..api.calls import matmul
from ..arrays import Array
from ..codes.schemes import make_scheme
from ..codes.schemes.base import weights
from ..codes.secrecy import Secrecy
from ..display.words import runs
from ..field.field import Field
from ..field.linalg import null_space
from ..report import Report
from . import plots

_SIDE, _GREYS, _MODULUS = 128, 16, 65537
# The split makes two blocks of the picture: its upper half and its lower half.
_WORKERS, _SPLIT, _COLLUDERS = 8, (2, 1), 2
_SPIES, _LIAR = (2, 3, 4), 0
# In a terminal, a character stands for so many rows and columns of pixels, and is one of these, from the darkest.
_CELL, _SHADES = (12, 7), "#+:. "


class _SpiedProduct(NamedTuple):
    is_exact: bool
    report: Report
    #: Each spy has a share of the picture, and the public weights of the two halves and of any masks in that share.
    shares: Array
    weights: Array


def _draw_padlock() -> Array:
    y, x = np.mgrid[-1 : 1 : _SIDE * 1j, -1 : 1 : _SIDE * 1j]
    picture: Array = np.rint(_GREYS - 1 - 2 * (y + 1)).astype(np.int64)
    from_arc = np.hypot(x, np.minimum(y + 0.35, 0))
    picture[(from_arc > 0.28) & (from_arc < 0.46) & (y < 0)] = 5
    body = (abs(x) < 0.64) & (y > -0.12) & (y < 0.82)
    picture[body] = np.rint(2 + 3 * x[body])
    keyhole = (np.hypot(x, y - 0.24) < 0.15) | ((abs(x) < 0.06) & (y > 0.24) & (y < 0.62))
    picture[keyhole] = _GREYS - 1
    return picture


def _multiply(picture: Array, secret: str | None, colluders: int | None) -> _SpiedProduct:
    b = np.random.default_rng(0).integers(0, _MODULUS, (_SIDE, _SIDE))
    with tempfile.TemporaryDirectory(prefix="rsmatmul-") as folder:
        job: dict[str, Any] = {"modulus": _MODULUS, "split": _SPLIT, "workers": _WORKERS, "audit": True}
        job["inject"] = {_LIAR: Garbage(), **dict.fromkeys(_SPIES, Spy(folder))}
        product, report = matmul(picture, b, secret=secret, colluders=colluders, return_report=True, **job)
        files = [next(Path(folder).glob(f"worker-{worker}-*.npz")).read_bytes() for worker in _SPIES]
    shares = np.array([np.load(io.BytesIO(file))["a"] for file in files], np.int64)
    scheme = make_scheme("polynomial", _SPLIT, _WORKERS, secrecy=Secrecy.checked(secret, colluders))
    a_weights, _ = weights(scheme, Field(_MODULUS))
    # NumPy's integer loops share nothing with this library, and these sums fit int64.
    return _SpiedProduct(np.array_equal(product, picture @ b % _MODULUS), report, shares, a_weights[list(_SPIES)])


def _best_guess(product: _SpiedProduct, spies: int) -> Array:
    shares, halves, masks = product.shares[:spies], product.weights[:spies, :2], product.weights[:spies, 2:]
    unmasking = null_space(Field(_MODULUS), masks.T)
    if not len(unmasking):  # No combination cancels the masks, so the spies can only look at their shares.
        return np.concatenate(shares * _GREYS // _MODULUS)
    # This combination is a weighted sum of the two halves. There are so few pairs of greys that a table undoes it.
    sums = np.tensordot(unmasking[0], shares, 1) % _MODULUS
    pairs = np.indices((_GREYS, _GREYS)).reshape(2, -1)
    pair_of_sum = np.zeros((2, _MODULUS), np.int64)
    pair_of_sum[:, unmasking[0] @ halves % _MODULUS @ pairs % _MODULUS] = pairs
    return np.concatenate(pair_of_sum[:, sums])


def _as_text(picture: Array) -> list[str]:
    cells = picture[_CELL[0] // 2 :: _CELL[0], _CELL[1] // 2 :: _CELL[1]] * len(_SHADES) // _GREYS
    return ["".join(_SHADES[shade] for shade in row) for row in cells]


def run(plot: str | None) -> int:
    picture = _draw_padlock()
    plain, hidden = _multiply(picture, None, None), _multiply(picture, "a", _COLLUDERS)
    guesses = {
        "no secret:\none spy": _best_guess(plain, 1),
        f"colluders={_COLLUDERS}:\n{_COLLUDERS} spies": _best_guess(hidden, _COLLUDERS),
        f"colluders={_COLLUDERS}:\n{_COLLUDERS + 1} spies": _best_guess(hidden, _COLLUDERS + 1),
    }
    titles = [f"the operand a:\n{_SIDE} x {_SIDE} pixels\nin {_GREYS} greys"]
    titles += [f"{who}\n{np.mean(guess == picture):.0%} of it right" for who, guess in guesses.items()]
    pictures = [picture, *guesses.values()]

    print(f"A picture is multiplied mod {_MODULUS} on {_WORKERS} workers, of which {len(_SPIES)} spy and one lies.")
    print(f"This is what the spies make of their shares. Guessing gets {1 / _GREYS:.0%} right.\n")
    columns = [[*title.split("\n"), *_as_text(picture)] for title, picture in zip(titles, pictures, strict=True)]
    for row in zip(*columns, strict=True):
        print("".join(f"{text:<20}" for text in row).rstrip())
    verdict = f"exact in all {picture.size:,} entries" if hidden.is_exact else "WRONG"
    outcome = f"The product with the secret is {verdict}. Caught lying: worker {runs(hidden.report.faulty)}."
    print(f"\n{hidden.report}\n{outcome}")
    if plot:
        plots.pictures(plot, titles, pictures, _GREYS, outcome)
    return int(not hidden.is_exact)

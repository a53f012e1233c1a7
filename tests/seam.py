"""Drives `numbers/` by itself: no code, no workers."""

import pickle

import numpy as np

from rsmatmul.codes.matrix_product import MatrixProduct
from rsmatmul.codes.operation import Cut
from rsmatmul.codes.schemes.polynomial import Polynomial
from rsmatmul.field.lanes import Lanes
from rsmatmul.numbers.kinds import kind_of
from rsmatmul.numbers.moduli import Demands
from rsmatmul.operands.door import admit


def product(a, b, modulus=None, precision=None, dtype=None, nan_policy="raise", exact=True, preferred=()):
    left, right = admit("a", a), admit("b", b)
    kind = kind_of(
        left, right, modulus=modulus, precision=precision, dtype=dtype and np.dtype(dtype), nan_policy=nan_policy
    )
    a, b = left.array, right.array
    scheme = Polynomial(m=2, n=2, inner=1, workers=6)
    demands = Demands(scheme, MatrixProduct(a.shape[1:], b.shape[1:], scheme))
    factors = kind.take(0, a, 2, private=False), kind.take(1, b, 1, private=False)
    embedding, surveys = kind.direct(demands), (None, None)
    if embedding is None:
        surveys = [factor.survey for factor in factors]
        embedding = kind.embed(*surveys, demands, exact=exact, preferred=preferred)
    embedding = pickle.loads(pickle.dumps(embedding))
    embedding.refuse_early(*factors)
    wholes = []
    for factor, survey in zip(factors, surveys, strict=True):
        cut = Cut.evenly(factor.values.shape[1:], (2, 2))
        blocks = embedding.residues(factor, survey, cut)
        wholes.append(np.block([[blocks[0], blocks[1]], [blocks[2], blocks[3]]]))
    products = Lanes(np.repeat(embedding.moduli, len(a)).tolist()).matmul(*wholes)
    restored = embedding.restore(products[:, : a.shape[1], : b.shape[2]], *surveys)
    if restored.unsettled:
        restored.unsettled.add(*factors)
        restored.unsettled.finish()
    return restored

import numpy as np

from ....float_formats import FLOAT32
from ...elementwise import narrowest
from ..self_test import sample_integers
from .basis import basis_of
from .converter import LARGEST, Converter, no_facts

# Each family of primes takes other loops, and holds the integers below.
_FAMILIES = (251, 241, 239, 233, 229, 227, 223, 211), (4093, 4091, 4079, 4073, 4057, 4051), (2**49 - 81, 2**49 - 111)
_BITS = 60
_SHAPE = 1, 3, 70


def converts_rightly(converter: Converter) -> bool:
    integers = (sample_integers(_SHAPE, 1 << 46) - (1 << 45)) << sample_integers(_SHAPE, 15)
    values = integers / 8
    exponents = np.full(_SHAPE[:2], -3, np.int32), np.zeros(_SHAPE[::2], np.int32)
    for primes in _FAMILIES:
        residues, facts = np.empty((len(primes), *_SHAPE), narrowest(primes[0])), no_facts(*_SHAPE[:2])
        words, floats = np.empty(_SHAPE, np.int64), np.empty(_SHAPE, np.float32)
        converter.residues(values, 2, exponents[0], _BITS, primes, residues, facts)
        converter.to_words(residues, basis_of(primes), words)
        converter.to_floats(residues, basis_of(primes), exponents, FLOAT32, floats, None)
        expected = np.abs(values).max(axis=2), [integers % p for p in primes], integers, values.astype(np.float32)
        if not all(map(np.array_equal, (facts[LARGEST], residues, words, floats), expected)):
            return False
    return True

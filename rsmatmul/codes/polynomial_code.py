"""The task of a `PolynomialCode`. Pickles name this module, so the class stays here."""

from dataclasses import dataclass

from ..arrays import Array
from ..field.field import Field
from ..runtime import floating


@dataclass(frozen=True, eq=False)
class Task:
    """A task holds one worker's shares of the operands. Calling it gives the worker's result."""

    a: Array
    b: Array
    modulus: int

    def __call__(self) -> Array:
        with floating.default_environment(subnormals=False):
            return Field(self.modulus).matmul(self.a, self.b)

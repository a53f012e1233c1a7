from __future__ import annotations

from typing import Any, NamedTuple

from ..arguments import check_choice, shown, whole_number
from ..reedsolomon.points import MAX_POINTS

SECRETS = ("a", "b", "both")
_SIDES = {None: (), "a": (0,), "b": (1,), "both": (0, 1)}


class Secrecy(NamedTuple):
    secret: str | None = None
    colluders: int = 0

    @classmethod
    def checked(cls, secret: Any, colluders: Any) -> Secrecy:
        if secret is None:
            if colluders is not None:
                raise ValueError(f"colluders= alone hides nothing; also pass secret= with one of {', '.join(SECRETS)}")
            return NO_SECRECY
        secret = check_choice("secret", secret, SECRETS)
        count = 1 if colluders is None else whole_number("colluders", colluders, least=1)
        if count >= MAX_POINTS:
            raise ValueError(f"colluders must be fewer than the {MAX_POINTS} workers of any job, not {shown(count)}")
        return cls(str(secret), count)

    @property
    def sides(self) -> tuple[int, ...]:
        return _SIDES[self.secret]

    @property
    def mask_counts(self) -> tuple[int, int]:
        """Return how many masks, which are uniformly random blocks, are encoded with a and how many with b."""
        return self.colluders * (0 in self.sides), self.colluders * (1 in self.sides)

    @property
    def as_keywords(self) -> str:
        return f"secret={self.secret!r} and colluders={self.colluders}"


NO_SECRECY = Secrecy()

"""The checkpoint of a secret call is encrypted under a key that only the whole of both operands gives.

In the clear, an operand's digest is linear in its entries, a tile's seal would confirm a guess of a few lines, and its
error bound follows from its largest entry.
"""

import base64
import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from cryptography.fernet import Fernet, InvalidToken

# A digest has 61 bits. With this many rounds for each, trying them all takes 2^78 hashes.
_ROUNDS = 1 << 17
# Every record is padded to this length, so that its own tells nothing.
_RECORD_BYTES = 320


class Sealer:
    def __init__(self, digests: Sequence[Sequence[int]], salt: str) -> None:
        key = hashlib.pbkdf2_hmac("sha256", json.dumps(digests).encode(), salt.encode(), _ROUNDS)
        self._cipher = Fernet(base64.urlsafe_b64encode(key))

    def seal(self, record: dict[str, Any]) -> str:
        return self._cipher.encrypt(json.dumps(record).ljust(_RECORD_BYTES).encode()).decode()

    def open(self, token: str) -> Any:
        """Return the record, or None if the token is damaged or was made from other operands."""
        with suppress(InvalidToken):
            return json.loads(self._cipher.decrypt(token.encode()))
        return None

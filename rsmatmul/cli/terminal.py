"""Messages, on standard error."""

from __future__ import annotations

import sys

from ..display.words import printable


def say(message: object) -> None:
    """Print a message. It may quote files and workers, so control characters are escaped."""
    print("\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)

from __future__ import annotations

import re
import sys
from collections.abc import Collection

from ..display.words import printable
from ..operands.labels import BY_POSITION


def say(message: object) -> None:
    """Print a message. It may quote files and workers, so control characters are escaped."""
    print("\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


# Errors name keywords, and the command line needs flags. These flags differ from the keyword's name and value.
_OTHERWISE = {
    r"\b(for Python integers, )?(pass |use )?dtype=object( and no out=)?": (
        "write it as .csv, .txt or .mtx, which hold any integer, without --dtype"
    ),
    re.escape(BY_POSITION): "say --labels no to go by position",
    r"\bgive the result a wider type": "widen --dtype",
    r"\bverify=True": "verification (no --no-verify)",
    r"\bverify=False": "--no-verify",
    r"\bout=": "-o",
}
_KEYWORD = re.compile(r"""(?<![-\w/.])([a-z_]{2,})(?:=(['"]?)([-\w.]*\w|)\2|(?= must | names ))""")


def in_flags(message: str, keywords: Collection[str]) -> str:
    """Reword `name=`, `name=value` and `name must` in a message as the flags of a command that has these keywords."""

    def flag(found: re.Match[str]) -> str:
        if found[1] not in keywords:
            return found[0]
        name = "--" + found[1].replace("_", "-")
        return f"{name} {found[3]}" if found[3] and found[3] != "True" else name

    for pattern, words in _OTHERWISE.items():
        message = re.sub(pattern, words, message)
    return _KEYWORD.sub(flag, message)

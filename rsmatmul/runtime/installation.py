"""What went wrong when the C extensions were built, as `setup.py` recorded it."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path


def build_failure() -> str | None:
    """Why the compiler failed. It is None if the build went well, or if there was no compiler."""
    try:
        cause = Path(__file__).with_name("build-failure.txt").read_text(encoding="utf-8")
    except OSError:
        return None
    return "".join(character if character.isprintable() else " " for character in cause)


@cache
def tell_of_build_failure() -> None:
    """Say it once in this process, unless the user has chosen a kernel. Masters call this, and workers do not."""
    cause = build_failure()
    if cause is None or os.environ.get("RSMATMUL_KERNEL"):
        return
    import logging  # late, since it is slow to import

    # Not a warning, which the caller's filters could turn into the failure of a good call.
    logging.getLogger("rsmatmul").warning(
        "rsmatmul: slower code runs in place of the C extensions, because at installation %s. "
        "Mend that and install again, or set RSMATMUL_KERNEL=blas to silence this.",
        cause,
    )

import os
from functools import cache
from pathlib import Path


def build_failure() -> str | None:
    """Return the compiler's error as `setup.py` recorded it, or None if the build went well or had no compiler."""
    try:
        cause = Path(__file__).with_name("build-failure.txt").read_text(encoding="utf-8")
    except OSError:
        return None
    return "".join(character if character.isprintable() else " " for character in cause)


@cache
def warn_of_build_failure() -> None:
    """Log a failed build once in this process, unless the user has chosen a kernel. Only masters call this."""
    if (cause := build_failure()) is not None and not os.environ.get("RSMATMUL_KERNEL"):
        advice = "Mend that and install again, or set RSMATMUL_KERNEL=blas to silence this."
        log_warning(f"slower code runs in place of the C extensions, because at installation {cause}. {advice}")


def log_warning(text: str) -> None:
    import logging  # The import is late because it is slow.

    # A `warnings.warn` would not do, since the caller's filters could turn it into the failure of a good call.
    logging.getLogger("rsmatmul").warning("rsmatmul: %s", text)

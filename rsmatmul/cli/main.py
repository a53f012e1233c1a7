"""The command's entry point. It parses, and turns errors into messages and exit statuses."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence

from .. import __version__
from ..errors import DecodingError
from ..runtime import floating
from . import check_commands, demo, info, launch, plan_commands, products, remote_commands
from .files.loading import FileError
from .messages import in_flags, say

BAD_INPUT = 2
DECODING_FAILED = 3


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="rsmatmul",
        description="Exact matrix products on workers that may be slow, dead or lying.",
        epilog=f"Exit status: 0 done, {check_commands.WRONG_PRODUCT} check found the product wrong, "
        f"{BAD_INPUT} bad input, {DECODING_FAILED} the workers' results were not enough.",
    )
    parser.add_argument("--version", action="version", version=f"rsmatmul {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (products, check_commands, demo, plan_commands, remote_commands, launch, info):
        module.add_commands(commands)
    if words[:1] != ["launch"]:
        return parser.parse_args(words or ["--help"], argparse.Namespace(words=words))
    ours, script = launch.split_script(words)
    options, passed_on = parser.parse_known_args(ours)
    options.script, options.passed_on = script, passed_on
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    sys.set_int_max_str_digits(0)  # The reader has its own limit, and results of any size are written.
    options = _parse(list(sys.argv[1:] if arguments is None else arguments))
    # SIGTERM becomes an exception, so that workers are ended and temporary files removed.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with floating.default_environment():  # Reading and printing floats depend on the rounding mode.
            status: int = options.run(options) or 0
        sys.stdout.flush()
    except DecodingError as error:
        say(f"rsmatmul: {in_flags(str(error), vars(options))}")
        if not getattr(options, "quiet", False):
            say(error.report)
        return DECODING_FAILED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + getattr(signal, "SIGPIPE", 13)  # Windows has no such signal
    except OSError as error:
        say(f"rsmatmul: {error.filename}: {error.strerror}" if error.filename else f"rsmatmul: {error}")
        return BAD_INPUT
    except (ValueError, TypeError, OverflowError, FloatingPointError, ImportError, MemoryError) as error:
        message = str(error) if isinstance(error, FileError) else in_flags(str(error), vars(options))
        say(f"rsmatmul: {message or 'out of memory'}")
        return BAD_INPUT
    except KeyboardInterrupt:
        say("rsmatmul: interrupted")
        return 128 + signal.SIGINT
    return status

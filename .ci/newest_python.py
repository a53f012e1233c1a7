"""Prints the path of the newest released CPython on PATH or under pyenv that can make a virtual environment."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

# Not free-threaded builds and not previews, for which the tests' own dependencies have no wheels.
QUESTION = """
import ensurepip, sys, sysconfig, venv
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(*sys.version_info[:3])
"""


def output_of(*command):
    """What the command prints, or nothing if it fails, as a pyenv shim for a version that is not selected does."""
    try:
        done = subprocess.run(command, capture_output=True, text=True)
    except OSError:
        return ""
    return done.stdout.strip() if done.returncode == 0 else ""


def candidates():
    yield Path(sys.executable)
    for folder in os.get_exec_path():
        yield from (path for path in Path(folder).glob("python3*") if re.fullmatch(r"python3(\.\d+)?", path.name))
    root = output_of("pyenv", "root") if shutil.which("pyenv") else os.environ.get("PYENV_ROOT")
    yield from Path(root or Path.home() / ".pyenv").glob("versions/*/bin/python3")


def version(python):
    return [int(number) for number in output_of(python, "-c", QUESTION).split()]


print(max(candidates(), key=version).absolute())

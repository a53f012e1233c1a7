"""setup.py builds, or records why it could not, on a tree with one tiny extension in place of ours."""

import logging
import os
import shutil
import sys

import pytest

from rsmatmul.runtime import installation

from tests.support.harness import ROOT, run

GOOD = "double twice(double x) { return 2 * x; }\n#ifdef __FAST_MATH__\n#error fast\n#endif\n"


@pytest.fixture
def tree(tmp_path):
    pytest.importorskip("setuptools", minversion="70.1")
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    shutil.copy(ROOT / "setup.py", tmp_path)
    (tmp_path / "pyproject.toml").write_text('[project]\nname = "rsmatmul"\nversion = "0"\n')
    (tmp_path / "rsmatmul/runtime/c/tiny").mkdir(parents=True)
    return tmp_path


def build(tree, source, *command, **variables):
    (tree / "rsmatmul/runtime/c/tiny/module.c").write_text(source)
    code = "import runpy; runpy.run_path('setup.py')"
    command = command or ("build_ext", "--inplace", "--force")
    environment = os.environ | {"RSMATMUL_REQUIRE_C": "0"} | variables
    return run(sys.executable, "-c", code, *command, cwd=tree, env=environment).returncode


def test_a_failure_is_recorded_until_a_build_succeeds(tree, monkeypatch, caplog):
    folder = tree / "rsmatmul/runtime"
    monkeypatch.setattr(installation, "__file__", str(folder / "installation.py"))
    monkeypatch.delenv("RSMATMUL_KERNEL", raising=False)
    (folder / "_tiny.abi3.so").write_text("from an earlier build")

    assert build(tree, "#error out of luck") == 0
    assert list(folder.glob("*.so")) == []
    installation.warn_of_build_failure.cache_clear()
    with caplog.at_level(logging.WARNING):
        installation.warn_of_build_failure()
        installation.warn_of_build_failure()
    (message,) = caplog.messages
    assert ("_tiny" in message, "out of luck" in message) == (True, True)

    assert build(tree, GOOD) == 0
    assert (installation.build_failure(), len(list(folder.glob("*.so")))) == (None, 1)


def test_the_lack_of_a_compiler_is_no_failure_unless_c_is_required(tree):
    assert build(tree, GOOD, CC="no-compiler") == 0
    assert list(tree.rglob("build-failure.txt")) == []
    assert build(tree, GOOD, CC="no-compiler", RSMATMUL_REQUIRE_C="1") != 0


def test_fast_math_in_the_users_flags_has_no_effect(tree):
    assert build(tree, GOOD, CFLAGS="-Ofast -ffast-math -funsafe-math-optimizations", RSMATMUL_REQUIRE_C="1") == 0
    (library,) = (tree / "rsmatmul").rglob("*.so")
    code = "import ctypes, sys; ctypes.CDLL(sys.argv[1]); print(sys.float_info.min / 2 > 0)"
    assert run(sys.executable, "-c", code, library).stdout == "True\n"

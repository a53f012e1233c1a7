"""Imports point down the layers, without cycles, and nothing is exported by accident."""

import ast
import graphlib
import importlib.util
import re
import types

import rsmatmul as rs

from tests.support.harness import ROOT

LAYERS = [
    {"arguments", "arrays", "caching", "display", "errors", "float_formats", "health", "lazy", "report"},
    {"runtime"},
    {"field"},
    {"reedsolomon"},
    {"codes"},
    {"operands"},
    {"numbers", "adversary", "planning"},
    {"engine"},
    {"transports"},
    {"master"},
    {"api"},
    {"checking", "dask", "torch"},
    {"__init__"},
    {"cli", "__main__"},
]
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "rsmatmul").rglob("*.py")}


def imports_of(module):
    """Return the package's own modules that a module imports, late imports included."""
    names = []
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            whole = [f"{base}.{alias.name}" for alias in node.names]
            names += [name if name in MODULES or name.endswith("._native") else base for name in whole]
    found = {name if name in MODULES else f"{name}.__init__" for name in names}
    return found & MODULES.keys()


def layer(module):
    return next(height for height, names in enumerate(LAYERS) if module.split(".")[1] in names)


def test_imports_point_down():
    edges = [(module, other) for module in MODULES for other in imports_of(module)]
    assert ("rsmatmul.master.pipeline", "rsmatmul.engine.steps") in edges
    assert [(module, other) for module, other in edges if layer(other) > layer(module)] == []


def test_there_are_no_cycles():
    order = graphlib.TopologicalSorter({module: imports_of(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def modules_that_match(pattern):
    return {name.removeprefix("rsmatmul.") for name, path in MODULES.items() if re.search(pattern, path.read_text())}


def test_only_the_engine_puts_the_steps_together():
    assert modules_that_match(r"\bEncoder\(") == {"engine.steps", "codes.encoding", "api.polynomial_code"}
    assert modules_that_match(r"embedding\.(residues|restore)\(|restored\.undecided\.(add|finish)\(") == {
        "engine.steps"
    }
    assert modules_that_match(r"kind\.(embed|direct|shifts)\(") == {"engine.surveying"}


def test_special_uses_stay_off_the_plain_path():
    exchanges = {"master.group.messages", "master.group.parts", "master.group.roles", "master.group.sketches"}
    assert modules_that_match(r"group\.(allgather|alltoall|broadcast|receive)\(") <= exchanges | {"cli.masters"}
    assert {name for name in modules_that_match(r"(?i)convol") if name.startswith("master.")} == {"master.group.roles"}
    stored = {"master.stored", "master.storing", "master.setup", "master.group.roles", "api.stored"}
    assert modules_that_match(r"\bStored(Source)?\b(?! [a-z])") == stored


def test_one_module_goes_past_the_documented_api_of_dask():
    private = r"\.scheduler\.\w+\(|worker\.(state|rpc)\b|distributed\.worker\b|_adaptive\b|run_on_scheduler\(lambda"
    assert modules_that_match(private) == {"transports.dask_internals"}


def test_only_the_listed_names_are_exported():
    things = {name: getattr(rs, name) for name in dir(rs)}
    visible = {name for name, thing in things.items() if name[0] != "_" and not isinstance(thing, types.ModuleType)}
    assert visible | {"adversary"} == set(rs.__all__)
    assert not hasattr(rs, "Options")

"""The floors of docs/internals/floors.md hold, and importing the package loads no extra."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import torchtemper as tt

FLOORS = [
    {"utils"},
    {"stats", "compilation", "serialization", "distributed"},
    {"targets", "priors", "nn"},
    {"paths", "evaluation"},
    {"kernels", "families", "result", "reports"},
    {"diagnostics"},
    {"engine"},
    {"annealing", "search", "batch"},
    {"samplers", "optim"},
    {"auto", "compare", "evidence", "plots", "problems"},
]
FLOOR_OF = {name: floor for floor, names in enumerate(FLOORS) for name in names}
PACKAGE = Path(tt.__file__).parent


def parse(sources):
    return {name: ast.parse(text) for name, text in sources.items()}


def package_of(module):
    return module.partition(".")[0]


def imports(tree, modules):
    """The library's modules that a tree imports anywhere, each with a name taken from it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "Imports are absolute."
            for alias in node.names:
                full = ".".join(filter(None, [getattr(node, "module", ""), alias.name]))
                if full.startswith("torchtemper."):
                    inner = full.removeprefix("torchtemper.")
                    yield inner if inner in modules else inner.rpartition(".")[0], alias.name


def misplaced_imports(modules):
    """Those that go up a floor, reach `problems`, or go from one method to another's package."""

    def allowed(own, other):
        if own.startswith("samplers.") and other.startswith("samplers.") and other.count(".") > 1:
            return own.split(".")[1] == other.split(".")[1] or own == "samplers.linked.bridged"
        own, other = package_of(own), package_of(other)
        return own == other or (other != "problems" and FLOOR_OF.get(other, 99) <= FLOOR_OF[own])

    return [
        (name, other)
        for name, tree in modules.items()
        for other, _ in imports(tree, modules)
        if not allowed(name, other)
    ]


def import_circle(modules):
    """One among the modules or among the packages, or None."""
    for unit in (str, package_of):
        graph = defaultdict(set)
        for name, tree in modules.items():
            graph[unit(name)] |= {unit(other) for other, _ in imports(tree, modules)} - {unit(name)}
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            return error.args[1]
    return None


def foreign_underscores(modules):
    """Uses of a private name that only other packages define. A subclass may use its base's."""
    homes, uses = defaultdict(set), []
    for name, tree in modules.items():
        own = package_of(name)
        uses += [(name, taken, {package_of(other)}) for other, taken in imports(tree, modules)]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                homes[node.name].add(own)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                homes[node.id].add(own)
            elif isinstance(node, ast.Attribute):
                if ast.unparse(node.value) not in ("self", "cls", "super()"):
                    uses.append((name, node.attr, homes[node.attr]))
                elif isinstance(node.ctx, ast.Store):
                    homes[node.attr].add(own)
    return [
        (name, used)
        for name, used, owners in uses
        if used.startswith("_") and not used.startswith("__")
        if owners and package_of(name) not in owners and not hasattr(tt.Sampler.__base__, used)
    ]


def private_names_of_torch(modules):
    """Outside `torch_internals`: underscore modules and attributes that the package lacks itself.

    A subclass may use what it inherits.
    """
    own, uses = {"_replace", "_asdict", "_mask"}, []  # of named tuples, and of Pyro
    for name, tree in modules.items():
        for node in ast.walk(tree) if name != "utils.torch_internals" else ():
            if isinstance(node, ast.FunctionDef):
                own.add(node.name)
            elif isinstance(node, ast.ClassDef):
                assigned = [
                    getattr(part, "targets", [getattr(part, "target", 0)]) for part in node.body
                ]
                own |= {getattr(target, "id", "") for targets in assigned for target in targets}
            elif isinstance(node, ast.Import | ast.ImportFrom):
                paths = [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
                uses += [(name, path) for path in paths if re.match(r"\.?torch\b.*\._", path)]
            elif isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                if ast.unparse(node.value) not in ("self", "cls", "super()"):
                    uses.append((name, ast.unparse(node)))
                elif isinstance(node.ctx, ast.Store):
                    own.add(node.attr)
    return [
        (name, used)
        for name, used in uses
        if re.match(r"\.?(torch|nn)\.", used) or used.rpartition(".")[2] not in own
    ]


@pytest.fixture(scope="module")
def modules():
    files = {
        ".".join(file.relative_to(PACKAGE).with_suffix("").parts): file
        for file in PACKAGE.rglob("*.py")
        if file != PACKAGE / "__init__.py"
    }
    return parse({k.removesuffix(".__init__"): v.read_text("utf-8") for k, v in files.items()})


@pytest.mark.parametrize(
    "check", [misplaced_imports, import_circle, foreign_underscores, private_names_of_torch]
)
def test_the_package_keeps_to(check, modules):
    assert not check(modules)


@pytest.mark.parametrize(
    ("check", "low", "high"),
    [
        (misplaced_imports, "from torchtemper.engine import b", ""),
        (import_circle, "import torchtemper.engine.b", "from torchtemper.paths.a import x"),
        (foreign_underscores, "def _hidden(): ...", "path._hidden()"),
        (foreign_underscores, "", "from torchtemper.paths.a import _hidden"),
        (private_names_of_torch, "from torch.utils._pytree import tree_map", ""),
        (private_names_of_torch, "import torch._dynamo", ""),
        (private_names_of_torch, "def _C(): ...", "torch._C"),
        (private_names_of_torch, "tensor._version", ""),
    ],
)
def test_a_breach_is_found(check, low, high):
    assert check(parse({"paths.a": low, "engine.b": high}))


def test_importing_loads_no_extra_and_no_compiler():
    heavy = {"scipy", "sklearn", "matplotlib", "pandas", "arviz", "pyro", "transformers"}
    heavy |= {"torch._inductor.compile_fx"}
    code = f"import sys, torchtemper; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

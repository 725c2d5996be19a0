"""A floor imports only those below it, and importing the package loads no extra."""

import ast
import subprocess
import sys
from pathlib import Path

import torchtemper as tt

FLOORS = [
    {"stats", "runtime"},
    {"targets"},
    {"paths"},
    {"kernels", "families", "result", "reports"},
    {"walks"},
    {"samplers"},
    {"auto", "plots", "problems"},
]
FLOOR_OF = {name: floor for floor, names in enumerate(FLOORS) for name in names}


def test_imports_only_go_down():
    root, upward = Path(tt.__file__).parent, []
    for file in root.rglob("*.py"):
        own = file.relative_to(root).parts[0].removesuffix(".py")
        if own.startswith("_"):
            continue
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchtemper"):
                other = node.module.split(".")[1]
                if FLOOR_OF[other] > FLOOR_OF[own] or (other == "problems" != own):
                    upward.append((file.name, node.module))
    assert upward == []


def test_importing_loads_no_extra_and_no_compiler():
    heavy = {"scipy", "sklearn", "matplotlib", "pandas", "arviz", "torch._inductor.compile_fx"}
    code = f"import sys, torchtemper; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

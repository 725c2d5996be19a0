"""`Dragging` refuses the ordinary targets on which the shared tests run.

test_dragging.py checks that refusal, and repeats the contract on a target with slow variables.
"""

import re
from pathlib import Path

_TESTS = [
    name
    for file in Path(__file__).parent.glob("test_*.py")
    for name in re.findall(r"^def (test_\w+)\(", file.read_text(encoding="utf-8"), re.MULTILINE)
]

EXEMPT = {"Dragging": dict.fromkeys(_TESTS, "it needs a FastSlowDensity")}

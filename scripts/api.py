"""Write docs/api.md, the index of the pages in docs/api/, from the signatures and docstrings."""

import argparse
import inspect
import re
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any

from torch import nn

import torchtemper as tt

DOCS = Path(__file__).parent.parent / "docs"
PAGES = [
    "sample",
    "targets",
    "networks",
    "optim",
    "results",
    "plots",
    "samplers",
    "integrals",
    "kernels",
    "paths",
    "densities",
    "estimators",
]

OPENING = """# API

Every public name, as `tt.NAME` after `import torchtemper as tt`. The page of each topic explains
every argument, as does `help(tt.NAME)`. Samplers, targets, results, kernels and paths also have
the methods of their base class.

Shapes are in brackets, and `[n]` has an entry for each point of a batch. β runs from 0 at the prior
to 1 at the posterior, and Z is the marginal likelihood. The [glossary](concepts/glossary.md) has
the other terms.

<!-- `python scripts/api.py` writes this page. -->
"""

_DIRECTIVE = re.compile(r"^\.\. auto\w+:: (\w+)(\(\))?(?:\n +:members: (.*))?$", re.MULTILINE)


@dataclass(frozen=True)
class Entry:
    """A public name or member. Listing a member on a page is a promise to keep it.

    A page writes `()` after a class that users do not construct, which hides its arguments.
    """

    name: str
    is_member: bool = False
    hides_arguments: bool = False

    @property
    def item(self) -> Any:
        return attrgetter(self.name)(tt)

    @property
    def signature(self) -> inspect.Signature | None:
        """Without `self` or annotations; None if it is not to be called."""
        if self.hides_arguments or not callable(self.item):
            return None
        function = self.item.__init__ if inspect.isclass(self.item) else self.item
        if function in (object.__init__, nn.Module.__init__):
            return inspect.Signature()
        parameters = inspect.signature(function).parameters.values()
        return inspect.Signature(
            [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
        )

    def line(self) -> str:
        name = "." + self.name.rpartition(".")[2] if self.is_member else self.name
        arguments = "" if self.signature is None else str(self.signature)
        summary = " ".join(inspect.getdoc(self.item).split("\n\n")[0].split())
        shown = name + arguments.replace("<factory>", "...")
        return f"{'  ' * self.is_member}- `{shown}`<br>{summary}"


def entries(text: str) -> list[Entry]:
    """What a page of docs/api/ documents, in its order."""
    prefix = "".join(f"{name}." for name in re.findall(r"currentmodule:: torchtemper\.(\w+)", text))
    found = []
    for name, bare, members in _DIRECTIVE.findall(text):
        found.append(Entry(prefix + name, hides_arguments=bool(bare)))
        found += [Entry(f"{prefix}{name}.{each}", True) for each in re.findall(r"\w+", members)]
    return found


def section(topic: str) -> str:
    text = (DOCS / "api" / f"{topic}.md").read_text(encoding="utf-8")
    heading = f"## [{text.splitlines()[0].removeprefix('# ')}](api/{topic}.md)"
    return "\n".join([heading, "", *(entry.line() for entry in entries(text)), ""])


def page() -> str:
    return "\n".join([OPENING, *map(section, PAGES)])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=DOCS / "api.md")
    parser.parse_args(argv).output.write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    main()

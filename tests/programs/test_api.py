"""The API pages show every public name, and the docstrings explain every argument."""

import dataclasses
import inspect
import re
import runpy
from operator import attrgetter

import pytest
from support import ROOT

import torchtemper as tt

SCRIPT = runpy.run_path(str(ROOT / "scripts" / "api.py"))
PAGES = sorted((ROOT / "docs" / "api").glob("*.md"))
ENTRIES = [entry for page in PAGES for entry in SCRIPT["entries"](page.read_text(encoding="utf-8"))]
each_entry = pytest.mark.parametrize("entry", ENTRIES, ids=attrgetter("name"))


def section(item, title):
    """The text of each name under a title of the item's own docstring, not an inherited one."""
    body = re.search(rf"^{title}:\n((?: .*\n)+)", inspect.cleandoc(item.__doc__) + "\n", re.M)
    items = re.findall(r"^    (\S[^:\n]*): (.*(?:\n {8}.*)*)", body[1] if body else "", re.M)
    return {name.lstrip("*"): text for names, text in items for name in names.split(", ")}


def explained(item):
    """A dataclass explains the arguments of its constructor as its attributes."""
    fields = section(item, "Attributes") if dataclasses.is_dataclass(item) else {}
    return section(item, "Args") | fields


def test_each_public_name_is_on_one_page():
    public = [name for name in tt.__all__ if name not in ("optim", "plots")]
    public += [f"{m}.{name}" for m in ("optim", "plots") for name in getattr(tt, m).__all__]
    assert sorted(entry.name for entry in ENTRIES if not entry.is_member) == sorted(public)


def test_the_index_is_up_to_date(tmp_path):
    assert sorted(SCRIPT["PAGES"]) == [page.stem for page in PAGES]
    SCRIPT["main"](["--output", str(tmp_path / "api.md")])
    written, kept = (folder / "api.md" for folder in (tmp_path, ROOT / "docs"))
    assert written.read_text("utf-8") == kept.read_text("utf-8"), "Run python scripts/api.py."


@each_entry
def test_it_explains_its_arguments_and_what_it_returns(entry):
    item, signature = entry.item, entry.signature
    assert item.__doc__
    if signature is not None:
        assert set(explained(item)) == set(signature.parameters)
    elif dataclasses.is_dataclass(item):
        assert set(explained(item)) == {field.name for field in dataclasses.fields(item)}
    if inspect.isroutine(item) and inspect.signature(item).return_annotation is not None:
        assert "Returns:" in item.__doc__


def test_an_argument_that_is_explained_elsewhere_is_there():
    missing = []
    for entry in ENTRIES:
        for name, text in explained(entry.item).items():
            if pointer := re.match(r"As in\s+`([\w.]+)`", text):
                homes = (pointer[1], f"{entry.name.rpartition('.')[0]}.{pointer[1]}")
                docs = [other.item.__doc__ for other in ENTRIES if other.name in homes]
                if not any(re.search(rf"^ +(\w+, )*{name}[:,]|`{name}`", d, re.M) for d in docs):
                    missing.append((entry.name, name))
    assert missing == []

"""The snippets in the README and the docs run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

import torchtemper as tt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(snippet, page.name, "exec"), namespace)


def test_every_public_name_is_in_the_docs():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in tt.__all__ if not re.search(rf"\b{name}\b", text)] == []

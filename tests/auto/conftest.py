import pytest

from torchtemper.auto import loop


@pytest.fixture
def traces(monkeypatch):
    """The trace of each attempt that `sample` makes, in order."""
    made, make = [], loop.make_attempt
    monkeypatch.setattr(loop, "make_attempt", lambda *args: made.append(make(*args)) or made[-1])
    return made

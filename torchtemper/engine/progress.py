"""Show how a run is going: as a bar on a terminal or in a notebook, and as lines in a log file."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tqdm import tqdm

from torchtemper.utils.heartbeat import Heartbeat

_REDRAW_SECONDS = 0.2
_QUIET_SECONDS = 2.0  # a shorter run writes nothing to a log
_LINE_SECONDS = (4.0, 300.0)  # the least and the most between two lines of a log
_LINE_GROWTH = 0.2  # within those limits, the wait as a share of the time so far

# How many stages a run will need is not known ahead. Each takes a share of what is left of the
# bar, and one that yields the result takes nearly all: `sample` may yet begin again. There the bar
# follows the stage's own plan, and so steps back if that grows.
_LAST_STAGES = ("run", "estimating", "sampling")
_SHARE_OF_LEFT, _LAST_SHARE_OF_LEFT = 0.25, 0.99
_AFTER_RUN = "checking"  # while a sampler builds its result, in a call of its own


class Progress:
    """The state of a whole run, which a thread shows on stderr however busy the run is."""

    def __init__(self, name: str, enabled: bool, heartbeat: Heartbeat) -> None:
        self.name, self.enabled, self._heartbeat = name, enabled, heartbeat
        self._began, self._drawn = time.monotonic(), 0.0
        self._stage, self._figures = "starting", dict[str, float]()
        self._done, self._span = 0.0, (0.0, 0.0)  # of the whole run, and the stage's part of that
        self._entered, self._end = (0.0, 0.0), math.nan  # the stage's first time and share
        self._finished = self._busy = False
        self._display: _Bar | _Log | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_display": None}  # it holds a lock and a file

    def report(self, stage: str, share: float, figures: dict[str, float]) -> None:
        """`share` of this stage is done, and these are the latest `beta` and `log_z`, if any."""
        share, now, last = min(share, 1.0), self._seconds, stage in _LAST_STAGES
        if stage != self._stage:
            part = _LAST_SHARE_OF_LEFT if last else _SHARE_OF_LEFT
            self._span, self._entered = (self._done, part * (1 - self._done)), (now, share)
        spent, gained = now - self._entered[0], share - self._entered[1]
        self._end = now + spent * (1 - share) / gained if last and gained > 0 else math.nan
        done = self._span[0] + share * self._span[1]
        self._done = done if last else max(self._done, done)
        self._stage = _AFTER_RUN if (stage, share) == ("run", 1) else stage
        self._figures = self._figures | figures
        self._redraw()

    @contextmanager
    def showing(self) -> Iterator[None]:
        """Keep the display up to date meanwhile. Between the steps of a run it stays open."""
        if self._finished or not self.enabled or sys.stderr is None:
            yield
            return
        kind, last = _Bar if _can_redraw() else _Log, self._stage == _AFTER_RUN
        self._display = display = self._display or kind(self.name.lstrip("_"))
        try:
            with display.lock:
                self._busy = True
                if not display.ticking:  # quick steps share one thread, which is slow to start
                    threading.Thread(target=self._tick, args=(display,), daemon=True).start()
                    display.ticking = True
            yield
        finally:
            self._busy = False
        if self._stage != "run":
            self.close(finished=last or self._stage in _LAST_STAGES)

    def close(self, finished: bool = False) -> None:
        """Take the bar away. If the run goes on, it comes back where it stood."""
        self._finished = finished
        if (display := self._display) is not None:
            with display.lock, suppress(OSError, ValueError):
                self._display, self._drawn = None if finished else display, self._seconds
                display.close(self._seconds, finished)

    @property
    def _seconds(self) -> float:
        return time.monotonic() - self._began

    def _tick(self, display: "_Bar | _Log") -> None:
        ticking = True
        while ticking:
            time.sleep(_REDRAW_SECONDS)
            with display.lock:
                ticking = display.ticking = self._busy and self._display is display
            self._redraw()

    def _redraw(self) -> None:
        if (display := self._display) is None:
            return
        # A closed or full stream is no reason to stop the run.
        with display.lock, suppress(OSError, ValueError):
            due = self._seconds - self._drawn >= _REDRAW_SECONDS
            if due and self._busy and self._display is display:
                self._drawn = self._seconds
                display.show(self._drawn, self._done, self._words())

    def _words(self) -> str:
        compiling = self._heartbeat.activity == "compiling"
        parts = [tqdm.format_interval(self._seconds), "compiling" if compiling else self._stage]
        if (left := self._end - self._seconds) > 0:
            parts[0] += f"<{tqdm.format_interval(left)}"
        for key, layout in [("beta", "beta {:.3g}"), ("log_z", "log Z {:z.2f}")]:
            if math.isfinite(value := self._figures.get(key, math.nan)):
                parts.append(layout.format(value))
        return ", ".join(parts)


class _Bar:
    """One line that is drawn over, and gone at the end."""

    def __init__(self, name: str) -> None:
        self.name, self.lock, self.ticking = name, threading.Lock(), False
        self._bar: Any = None

    def show(self, seconds: float, done: float, words: str) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm as fitting_bar

            layout = self.name + " {percentage:3.0f}%|{bar}| {desc}"
            self._bar = fitting_bar(
                desc=words, total=1.0, initial=done, leave=False, bar_format=layout
            )
        self._bar.n = done
        self._bar.set_description_str(words)

    def close(self, seconds: float, finished: bool) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


class _Log:
    """Whole lines, further apart as the run grows longer."""

    def __init__(self, name: str) -> None:
        self.name, self.lock, self.ticking = name, threading.Lock(), False
        self._due, self._written = _QUIET_SECONDS, False

    def show(self, seconds: float, done: float, words: str) -> None:
        if seconds >= self._due:
            least, most = _LINE_SECONDS
            self._due, self._written = seconds + max(least, min(most, _LINE_GROWTH * seconds)), True
            self._write(f"{done:.0%}, {words}")

    def close(self, seconds: float, finished: bool) -> None:
        if finished and self._written:
            self._write(f"done in {tqdm.format_interval(seconds)}")

    def _write(self, words: str) -> None:
        sys.stderr.write(f"{self.name}: {words}\n")
        sys.stderr.flush()


def _can_redraw() -> bool:
    with suppress(AttributeError, ValueError):
        return "ipykernel.zmqshell" in sys.modules or sys.stderr.isatty()
    return False

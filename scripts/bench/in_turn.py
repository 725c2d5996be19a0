"""Several tasks in one process, run by run, so that a busy spell of the machine slows all alike."""

import time

from bench.worker import Figures, Run, task_named, timed

_PAUSE = 0.05  # seconds for the last task's threads to stop spinning


def each(device: str, tasks: dict[str, tuple[str, Figures]]) -> Run:
    runs = {name: task_named(task)(device, **settings) for name, (task, settings) in tasks.items()}

    def run(seed: int) -> Figures:
        found = {}
        for name, one in runs.items():
            time.sleep(_PAUSE)
            figures, seconds = timed(one, seed)
            found[name] = figures | seconds
        return found

    return run

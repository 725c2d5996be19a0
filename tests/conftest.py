import ast
import math
import os

import pytest
import torch
from stand_in import on_stand_in
from support import quietly

from torchtemper.auto import loop
from torchtemper.engine import callbacks

torch.set_num_threads(1)  # the batches are small, and the suite runs one process a core
# So that the entries which a callback gets do not depend on the load of the machine.
callbacks._FIRST_SECONDS = callbacks._SILENT_SECONDS = math.inf

_DEVICE_FIXTURES = ("device", "off_the_cpu")
_MOST_DEVICE_WORKERS = 8  # they take turns on one device, and each holds some of its memory


def pytest_addoption(parser):
    parser.addoption(
        "--device", help="run only the tests that take the `device` fixture, on this device"
    )


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """On a real device the tests run in workers, so that one whose device fails can be replaced."""
    option = config.option
    unasked = getattr(option, "numprocesses", 0) is None and not hasattr(config, "workerinput")
    if option.device and unasked and not option.usepdb:
        option.numprocesses, option.dist = min(os.cpu_count(), _MOST_DEVICE_WORKERS), "worksteal"
    return (yield)


def pytest_configure(config):
    config.addinivalue_line("markers", "slow_without_device: slow, unless --device is given")
    if name := config.option.device:
        # Without this, cuBLAS refuses to run in deterministic mode.
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        try:
            present = torch.get_device_module(torch.device(name).type).is_available()
        except RuntimeError as error:
            raise pytest.UsageError(f"--device {name}: {error}") from None
        if not present:
            raise pytest.UsageError(f"--device {name}: this PyTorch finds no such device.")


def pytest_ignore_collect(collection_path, config):
    """Files with no test for a device are not even imported, as they may need other packages."""
    if config.option.device and collection_path.match("test_*.py"):
        nodes = ast.walk(ast.parse(collection_path.read_text("utf-8")))
        if not any(isinstance(node, ast.arg) and node.arg in _DEVICE_FIXTURES for node in nodes):
            return True
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if config.option.device:
        others = [item for item in items if "device" not in getattr(item, "fixturenames", ())]
        items[:] = [item for item in items if "device" in getattr(item, "fixturenames", ())]
        config.hook.pytest_deselected(items=others)
        return
    for item in items:
        if item.get_closest_marker("slow_without_device"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def traces(monkeypatch):
    """The trace of each attempt that `sample` makes, in order."""
    made, make = [], loop.make_attempt
    monkeypatch.setattr(loop, "make_attempt", lambda *args: made.append(make(*args)) or made[-1])
    return made


@pytest.fixture
def device(request):
    """The CPU, or the device that `--device` names, with its index."""
    device = torch.empty(0, device=request.config.option.device or "cpu").device
    yield device
    try:
        torch.ones((), device=device).item()
    except RuntimeError as error:  # after a device-side assertion, CUDA fails every call
        if hasattr(request.config, "workerinput"):
            os._exit(1)  # pytest-xdist fails this test, and starts another worker
        pytest.exit(f"{request.node.nodeid} left the device unusable: {error}")


@pytest.fixture
def off_the_cpu(device):
    """Calls `work(device, *arguments)` on the device of `--device`, or else on the stand-in."""

    def call(work, *arguments):
        if device.type == "cpu":
            return on_stand_in("cuda", work, *arguments)
        with quietly():  # the runs are too small to be trusted
            return work(device, *arguments)

    return call


@pytest.fixture(autouse=True, scope="session")
def _own_kernel_cache(tmp_path_factory):
    os.environ["TORCHTEMPER_CACHE_DIR"] = str(tmp_path_factory.mktemp("kernels"))


@pytest.fixture(autouse=True)
def _same_global_state():
    torch.manual_seed(0)
    torch.distributions.Distribution.set_default_validate_args(True)  # torch.export turns it off

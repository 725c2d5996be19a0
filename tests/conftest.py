import pytest
import torch
from samplers import EXEMPT

torch.set_num_threads(1)  # the batches are small, and the suite runs one process a core


@pytest.fixture(autouse=True)
def _same_global_state():
    torch.manual_seed(0)


def pytest_collection_modifyitems(items):
    for item in items:
        sampler = getattr(item, "callspec", None) and item.callspec.params.get("sampler")
        reason = sampler and EXEMPT.get(sampler.__name__, {}).get(item.originalname)
        if reason:
            item.add_marker(pytest.mark.skip(reason=reason))

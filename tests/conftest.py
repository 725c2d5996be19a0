import pytest
import torch

torch.set_num_threads(1)  # the batches are small, and the suite runs one process a core


@pytest.fixture(autouse=True)
def _same_global_state():
    torch.manual_seed(0)

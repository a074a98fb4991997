import os

import pytest
import torch

os.environ["GLOO_SOCKET_IFNAME"] = "lo"
# Tests run side by side, and so do the processes that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)

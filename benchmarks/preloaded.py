"""What each site's process would otherwise load for itself, which takes longer than its run."""

from decentral_torch.privacy.budget import noise_for
from tests.warm import server

server.load()
noise_for(3.0, 0.1, 100, 1e-5)  # for private_crashes.py

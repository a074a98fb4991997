"""The trainer. Only the names here are public; the rest is reached through its config keys."""

from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.saved import load_model, predict

__all__ = ["Dataset", "load_model", "predict"]

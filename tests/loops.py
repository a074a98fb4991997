"""A user's script in several styles, and its sites as threads that crash and start again."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import torch
import torch.nn.functional as F
from sites import Roster
from test_sums import succeeded
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import decentral_torch as dt

SIZES = {"a": 7, "b": 40, "c": 16, "d": 3}
_seeding = threading.Lock()


class Crash(Exception):
    pass


def rows(name, sizes=SIZES):
    """One site's, which differ from the others'; or with None, all of them."""
    if name is None:
        return tuple(map(torch.cat, zip(*(rows(each, sizes) for each in sizes), strict=True)))
    generator = torch.Generator().manual_seed(ord(name))
    x = torch.randn(sizes[name], 4, generator=generator, dtype=torch.float64) + ord(name) % 4
    return x, x[:, :2].sin() + x[:, 2:] / 2


def loader(name, batch=None, sizes=SIZES, **more):
    x, y = rows(name, sizes)
    return DataLoader(TensorDataset(x, y), batch or len(x), **more)


def network(seed=0, middle=nn.Tanh):
    with _seeding:
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(4, 6), middle(), nn.Linear(6, 2)).double()


def with_batch_norm(seed=0):
    model = network(seed, lambda: nn.BatchNorm1d(6))
    model[0].bias = None  # its gradient would be rounding alone, which Adam magnifies
    return model


def loss_of(model, x, y):
    return F.mse_loss(model(x), y)


class Plain:
    """What the script was, before it was changed."""

    epochs = staticmethod(range)

    def batches(self, loader):
        return loader

    def mean(self, values):
        return values.mean().item()


def at_sites(folder, script, names="abc", wait=30, timeout=2, **options):
    """What each site's `script(site)` returned or raised. After a `Crash` it runs again."""
    roster = Roster(folder, list(names))
    gc.freeze()  # a site searches for its schedulers and its scaler, and not among earlier tests'

    def lives(name):
        for life in range(5):
            own = {"wait": wait, "timeout": timeout, **options}
            with dt.Sites(roster.path, name, roster.key(name), **own) as sites:

                def federate(*given, sites=sites, **keys):
                    return dt.federate(*given, sites=sites, folder=folder / name, **keys)

                try:
                    return script(
                        SimpleNamespace(name=name, life=life, federate=federate, sites=sites)
                    )
                except (Crash, dt.federation.FellBehind):
                    continue
        raise AssertionError("it never caught up")

    with ThreadPoolExecutor(len(names)) as pool:
        futures = [pool.submit(lives, name) for name in names]
        return [future.exception(120) or future.result() for future in futures]


def all_equal(results):
    first, *others = succeeded(results)
    torch.testing.assert_close(others, [first] * len(others), rtol=0, atol=0)
    return first

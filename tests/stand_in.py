"""A stand-in for a CUDA device. Its tensors lie in the host's memory, and their storage is marked.

They say that they are on `cuda:0`, refuse NumPy, and raise when mixed with the host's. It sees the
calls that Python makes, and so nothing inside a backward pass. It has none of a GPU's own kernels.
"""

import contextlib
import threading
from types import SimpleNamespace

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("cuda", 0)
_MARK = "is_on_the_stand_in"
_KEPT = []
# They take tensors from both sides, as on CUDA. Indexing takes the host's indices.
_CROSSING = {"copy_", "_foreach_copy_", "view_as", "expand_as", "reshape_as", "backward"}
_CROSSING |= {"_has_compatible_shallow_copy_type", "is_same_size", "__format__"}
_INDEXING = {"__getitem__", "__setitem__", "index_put_", "index_put"}
_READING = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__"}
_MATRIX_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "mv", "dot", "addmm"}


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        while _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
        if tensor.layout != torch.strided:
            tensor = tensor._values() if tensor.is_sparse else tensor.values()
        return tensor.untyped_storage()


def is_on_it(tensor):
    return getattr(_storage(tensor), _MARK, False)


def _mark(storage, on_it):
    setattr(storage, _MARK, on_it)
    if torch.__version__ < "2.7":  # its garbage collector can wipe a live storage's attributes
        _KEPT.append(storage)


def _place(found, on_it):
    for each in tree_leaves(found):
        if isinstance(each, Tensor):
            _mark(_storage(each), on_it)
    return found


def _is_a_device(word):
    return isinstance(word, torch.device) or (isinstance(word, str) and word[:3] in ("cpu", "cud"))


def _is_cuda(word):
    return torch.device(word).type == "cuda"


class StandIn(TorchFunctionMode):
    """`to_host` counts the bytes that have left it."""

    to_host = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            return self._attribute(func, getattr(func.__self__, "__name__", ""), *args)
        given = args[0] if name == "__deepcopy__" else (args, kwargs)
        tensors = [each for each in tree_leaves(given) if isinstance(each, Tensor)]
        on_it = list(filter(is_on_it, tensors))
        if name in ("to", "cpu", "cuda", "type_as") and isinstance(args[0], Tensor):
            return self._moved(name, func, args, kwargs)
        if (asked := kwargs.get("device")) is not None and torch.device(asked).type != "meta":
            found = func(*args, **kwargs | {"device": "cpu"})
            is_a_copy = name in ("tensor", "as_tensor", "asarray")
            if (
                is_a_copy
                and (is_on_it(found) or name != "tensor")
                and is_on_it(found) != _is_cuda(asked)
            ):
                found = found.clone()
            return _place(found, _is_cuda(asked))
        if not on_it:
            return func(*args, **kwargs)
        self._check(name, args, kwargs, tensors)
        found = func(*args, **kwargs)
        if name in _READING:
            StandIn.to_host += args[0].nbytes
        if name in ("copy_", "__setitem__") and not is_on_it(args[0]):
            StandIn.to_host += on_it[-1].nbytes
        if name in _CROSSING or (name in _INDEXING and not is_on_it(args[0])):
            return found
        return _place(found, True)

    def _attribute(self, func, name, tensor, *value):
        on_it = is_on_it(tensor)
        if name == "grad" and value and value[0] is not None and is_on_it(value[0]) != on_it:
            raise RuntimeError("the gradient is on another device than its parameter")
        said = {"device": DEVICE, "is_cpu": False, "is_cuda": True}
        if on_it and name in said:
            return said[name]
        found = func(tensor, *value)
        return _place(found, True) if on_it and name == "grad" else found

    def _moved(self, name, func, args, kwargs):
        tensor, *words = args
        was = wanted = is_on_it(tensor)
        for word in [*words, *kwargs.values()]:
            wanted = is_on_it(word) if isinstance(word, Tensor) else wanted
            wanted = _is_cuda(word) if _is_a_device(word) else wanted
        if name in ("cpu", "cuda"):
            found, wanted = tensor, name == "cuda"
        else:
            words = ["cpu" if _is_a_device(word) else word for word in words]
            found = func(
                tensor, *words, **kwargs | ({"device": "cpu"} if "device" in kwargs else {})
            )
        if was != wanted and _storage(found) is _storage(tensor):
            found = found.clone()
        StandIn.to_host += found.nbytes if was and not wanted and not found.is_sparse else 0
        return _place(found, wanted)

    def _check(self, name, args, kwargs, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if isinstance(kwargs.get("generator"), torch.Generator):
            raise RuntimeError(f"{name} on cuda:0 was given a generator of the host's")
        if name in _MATRIX_PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
            raise RuntimeError(f"{name} is not implemented for integers on cuda:0")
        if name in _INDEXING and not any(isinstance(i, Tensor) for i in tree_leaves(args[1])):
            return  # a slice is copied to, from either side
        if name in _INDEXING and is_on_it(args[0]):
            tensors = [each for each in args[2:3] if isinstance(each, Tensor)]
        is_written = (name.endswith("_") and not name.endswith("__")) or name.startswith("__i")
        written = [*tensors[: bool(is_written) and name not in _INDEXING], kwargs.get("out")]
        strays = [
            t for t in tensors if not is_on_it(t) and (t.ndim or any(t is w for w in written))
        ]
        if strays and name not in _CROSSING:
            raise RuntimeError(
                f"{name} expected all tensors on one device, but found cuda:0 and cpu"
            )


@contextlib.contextmanager
def standing_in(patch):
    """In this thread, and in those that it starts. `patch` is a `monkeypatch`."""
    cut, run, generator = torch.UntypedStorage.__getitem__, threading.Thread.run, torch.Generator

    def cutting(storage, index):
        part = cut(storage, index)
        if getattr(storage, _MARK, False) and isinstance(index, slice):
            _mark(part, True)
        return part

    def running(thread):
        with contextlib.nullcontext() if thread.daemon else StandIn():
            run(thread)

    def setting(tensor, *args, set_=Tensor.set_, **kwargs):
        with torch._C.DisableTorchFunction():
            return set_(tensor, *args, **kwargs)

    class Generator(generator):
        def __new__(cls, device="cpu"):
            return generator.__new__(cls)

        def __init__(self, device="cpu"):
            pass

    patch.setattr(torch.UntypedStorage, "__getitem__", cutting)
    patch.setattr(threading.Thread, "run", running)
    patch.setattr(Tensor, "set_", setting, raising=False)
    patch.setattr(torch, "Generator", Generator)
    if hasattr(torch, "accelerator"):  # which torch's optimizers ask about captured graphs
        patch.setattr(torch.accelerator, "is_available", lambda: False)
    stubs = {
        "mem_get_info": (1 << 34, 1 << 34),
        "current_stream": None,
        "get_rng_state": torch.zeros(16, dtype=torch.uint8),
        "set_rng_state": None,
        "set_device": None,
        "is_current_stream_capturing": False,
    }
    for name, answer in stubs.items():
        patch.setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    found = SimpleNamespace(**vars(torch.cuda) | {"is_available": lambda: True})
    found.device_count = lambda: 1
    patch.setattr(
        torch, "get_device_module", lambda device: found if _is_cuda(device) else torch.cpu
    )
    with StandIn():
        yield DEVICE
    _KEPT.clear()

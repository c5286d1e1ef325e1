"""A stand-in for a GPU. Its tensors hold CPU memory, but name another device and refuse to mix as CUDA's do."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("privateuseone:0")


def _is_away(value):
    return isinstance(value, Tensor) and getattr(value, "_away", False)


def _is_device(value):
    return isinstance(value, torch.device | str) and str(value).startswith(("cpu", DEVICE.type))


class OtherDevice(TorchFunctionMode):
    """Within `with OtherDevice():`, tensors can move to `DEVICE`. If `single`, that has no float64, like MPS."""

    def __init__(self, single=False):
        super().__init__()
        self.single = single

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = dict(keywords or {})
        name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        tensors = [x for x in tree_leaves((arguments, keywords)) if isinstance(x, Tensor)]
        away = any(map(_is_away, tensors))
        if away and name in ("device", "is_cpu"):
            return DEVICE if name == "device" else False
        if away and (name == "__array__" or name == "numpy" and not keywords.get("force")):
            raise TypeError(f"can't convert a {DEVICE} tensor to NumPy")

        target = "cpu" if name == "cpu" else keywords.get("device")
        if name == "to" and len(arguments) > 1 and (_is_device(arguments[1]) or isinstance(arguments[1], Tensor)):
            target = arguments[1] if _is_device(arguments[1]) else DEVICE if _is_away(arguments[1]) else "cpu"
            arguments = tree_map(lambda x: "cpu" if _is_device(x) else x, arguments)
        if target is not None:
            away = str(target) != "cpu"
            keywords |= {"device": "cpu"} if "device" in keywords else {}
        elif away and name in ("__getitem__", "__setitem__"):
            # Indices may stay on the CPU, but the indexed tensor may not.
            if not _is_away(arguments[0]):
                raise RuntimeError(f"a tensor on {DEVICE} indexes one on the CPU")
        elif away and name != "copy_" and any(x.ndim and not _is_away(x) for x in tensors):
            raise RuntimeError(f"{name} mixes {DEVICE} and the CPU")

        def placed(value):
            if away and self.single and isinstance(value, Tensor) and value.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"{DEVICE} doesn't support float64")
            if isinstance(value, Tensor) and _is_away(value) != away and name != "copy_":
                value = value.clone() if any(value is x for x in tensors) else value
                value._away = away
            return value

        result = function(*arguments, **keywords)
        return result if isinstance(result, torch.Size) else tree_map(placed, result)

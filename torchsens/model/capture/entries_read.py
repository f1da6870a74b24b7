"""Find which entries of some tensors a function reads, by following its views of them."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsens.model.capture.recording import READS_VALUES, values_read
from torchsens.model.capture.tensors import as_real, is_in_place, map_tensors, name_of


def _memory_of(tensor: Tensor) -> Any:
    return tensor.layout == torch.strided and (tensor.untyped_storage().data_ptr(), tensor.dtype)


def _tensors_in(tree: Any) -> list[Tensor]:
    found = list[Tensor]()
    map_tensors(found.append, tree)
    return found


class EntriesRead(TorchFunctionMode):
    """Any call that makes more than a view reads all of its arguments, whatever their values.

    So an entry is found even behind a factor that is zero, or a condition that does not hold.
    """

    def __init__(self, tensors: Iterable[Tensor], labels: Iterable[Tensor]) -> None:
        """Each tensor fills its own storage. Its labels, of its shape, number its entries."""
        super().__init__()
        self._labels = {
            _memory_of(tensor): label.clone(memory_format=torch.contiguous_format)
            for tensor, label in zip(tensors, labels)
        }
        self.read: set[int] = set()

    def note(self, tree: Any) -> None:
        """Count all the entries of these tensors as read."""
        for view in _tensors_in(tree):
            if (labels := self._labels.get(_memory_of(view))) is not None:
                self._add(labels.as_strided(view.shape, view.stride(), view.storage_offset()))

    def _add(self, labels: Tensor) -> None:
        self.read.update(as_real(labels).long().unique().tolist())

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = name_of(func), func(*args, **kwargs or {})
        outputs = _tensors_in(list(result) if isinstance(result, tuple) else result)
        if name in READS_VALUES and _tensors_in(args):  # Python may take another branch later
            for labels in self._labels.values():
                self._add(labels)
        elif is_in_place(name) or not all(_memory_of(out) in self._labels for out in outputs):
            self.note([values_read(name, args), kwargs])
        return result

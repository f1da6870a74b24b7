"""Count the work that torch code does. Unlike a timing, the count is reproducible."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsens.model.compat.private_api import is_view


class Effort(NamedTuple):
    calls: int = 0  # of torch functions
    numbers: int = 0  # written by those calls


class _Counter(TorchFunctionMode):
    effort = Effort()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        first = result[0] if isinstance(result, tuple) and result else result
        if isinstance(first, Tensor):
            written = 0 if is_view(first) else first.numel()
            self.effort = Effort(self.effort.calls + 1, self.effort.numbers + written)
        return result


def effort_of(work: Callable[[], object]) -> Effort:
    with _Counter() as counter:
        work()
    return counter.effort

"""Tell which way a function's comparisons and roundings go."""

from typing import Any

import torch

from torchsens.model.capture.recording import branch_or_sign_of
from torchsens.model.capture.tensors import Capture, Substitute, Theta
from torchsens.utils.irregular_numbers import irregular_like


class Outcomes(Substitute):
    """Sums the outcomes into a `mark`, which changes wherever one of them does.

    An outcome with an axis of length `paths` is taken to depend on the state. Those are summed
    for each path if `by_path`. Otherwise all the others are, into one number.
    """

    def __init__(self, capture: Capture, theta: Theta, paths: int, *, by_path: bool) -> None:
        super().__init__(capture, theta)
        self.paths, self.by_path, self.count = paths, by_path, 0
        self.mark: Any = 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        branch = branch_or_sign_of(func, args, result)
        if branch is None or branch.is_complex() or (self.paths in branch.shape) != self.by_path:
            return result
        if self.by_path:
            branch = branch.movedim(branch.shape.index(self.paths), 0).reshape(self.paths, -1)
        else:
            branch = branch.flatten()
        self.count += 1
        like = torch.empty(branch.shape[-1], dtype=torch.float64, device=branch.device)
        weights = 2 + irregular_like(like, self.count)
        self.mark = self.mark + (branch.double().nan_to_num() * weights).sum(-1)
        return result

"""The lengths of a fit's bumps."""

import pytest
import torch

from torchsens.fitting.axes import Reach


@pytest.mark.parametrize(("spill", "longest"), [(1.125, 16 / 3), (2.0, 4.0), (1000.0, 2.0)])
def test_bumps_shrink_only_as_far_as_their_spill_calls_for(spill, longest):
    reach, sizes = Reach(torch.diag(torch.tensor([1e8, 400.0]))), torch.ones(2)
    reach = reach.less_wide(reach.axes(sizes, near=True), spill)
    assert reach.lengths(reach.axes(sizes, near=True)).tolist() == pytest.approx([2, longest])

"""The user's model, observable and starting points, checked once and made into pure functions."""

from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.capture.tensors import Theta
from torchsens.model.definition import Model, Observable
from torchsens.model.examination import examine
from torchsens.model.findings import Equilibrium, Scales, Visit
from torchsens.model.noise.diffusion import Diffusion
from torchsens.model.problem import Problem
from torchsens.model.state.starts import Start
from torchsens.model.wrt import NOTHING, Names, Wrt, read_wrt
from torchsens.utils.irregular_numbers import irregular_like

__all__ = [
    "NOTHING",
    "USER_ERRORS",
    "Diffusion",
    "Equilibrium",
    "Model",
    "Names",
    "Observable",
    "Problem",
    "Scales",
    "Start",
    "Theta",
    "Visit",
    "Wrt",
    "examine",
    "irregular_like",
    "read_wrt",
]

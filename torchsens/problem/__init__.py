"""The user's model, observable and starting points, checked once and made into pure functions."""

from torchsens.problem.capture import Theta
from torchsens.problem.diffusion import Diffusion
from torchsens.problem.door import examine
from torchsens.problem.findings import Equilibrium, Scales, Visit
from torchsens.problem.inputs import NOTHING, Names, Wrt, read_wrt
from torchsens.problem.model import Model, Observable
from torchsens.problem.problem import Problem
from torchsens.problem.purity import FAILURES
from torchsens.problem.start import Start
from torchsens.problem.wiggle import wiggle

__all__ = [
    "FAILURES",
    "NOTHING",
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
    "read_wrt",
    "wiggle",
]

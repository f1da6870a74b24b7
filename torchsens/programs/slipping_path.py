"""A path for long-time averages, whose clock slips and whose spring may follow the growth.

Most of what the paper's spring cancels is a shift along the flow, which changes no long-time
average. Here the clock takes that up instead, and for free: η is the derivative of its rate. The
spring is left to pull across the flow. Lengths are in the metric of the noise, so units drop out.

It needs constant noise on every coordinate, a splitting scheme, and a model that ignores time.
"""

import torch
from torch import Tensor

from torchsens.model import Diffusion, irregular_like
from torchsens.programs.base import State, StepInput
from torchsens.programs.dynamics import Dynamics, column, tangent
from torchsens.programs.path import Path


class SlippingPath(Path):
    """Like the weight, "eta" and its integral "slip" are zero in value, and have a derivative."""

    def __init__(self, dynamics: Dynamics, *, gain: bool) -> None:
        super().__init__(dynamics, integrate=True)
        self.gain, self.key = gain, ("slipping", self.key, gain)
        self.sums = self.logged = (*self.sums, "slip")
        self.moving = (*self.moving, "slip", "eta")

    def start(self, x: Tensor) -> State:
        state = super().start(x) | {"eta": x.new_zeros(len(x))}
        if self.gain:
            state |= {"probe": irregular_like(x[0]).repeat(len(x), 1), "gain": x.new_zeros(len(x))}
        return state

    def step(self, at: StepInput) -> State:
        dynamics, state, settings = self.dynamics, dict(at.state), at.settings
        t, h, x, eta = dynamics.time(at), settings["h"], state["x"], state["eta"]
        frozen = at._replace(theta=tuple(tensor.detach() for tensor in at.theta))
        noise, flowed = dynamics.diffusion(at, t, x), dynamics.flow(at, t, x, h)
        f = dynamics.drift(frozen, t, flowed.detach())
        direction = noise.solve(f)
        dual = direction / column(direction.square().sum(-1) + settings["slip"])

        def along(v: Tensor) -> Tensor:
            return (dual * noise.solve(v)).sum(-1)

        flowed = flowed + column(h * eta) * f  # this flow lasts h (1 + η)
        lengthwise = along(tangent(flowed))
        state["eta"] = torch.expm1(-settings["slip"] * h) / h * lengthwise
        across = tangent(flowed) - column(lengthwise) * f
        if self.gain:
            pull = column(h * state["gain"]) * across
            probe = torch.func.jvp(
                lambda x: dynamics.flow(frozen, t, x, h), (x.detach(),), (state["probe"],)
            )[1]
            state |= _update_gain(at, noise, probe - column(along(probe)) * f)
        else:
            pull = dynamics.stepper.spring(settings["strength"], across, across, h)

        between = (eta + state["eta"]) / 2  # the kick belongs half to each flow
        increment = self.stretched(h.sqrt() * at.normals, between)
        moved = dynamics.kick(noise, flowed, pull, h, increment)
        assert moved.weight is not None
        lasts = self.lasts(h, between)
        # Unequal steps leave the trapezium rule an error of h² φ' η' / 6, which would be most of
        # the slip's bias.
        start, end = (dynamics.problem.observe(frozen.theta, z.detach()) for z in (x, flowed))
        uneven = column(h / 6 * (state["eta"] - eta)) * (end - start)
        return state | {
            "x": moved.x,
            "weight": state["weight"] + moved.weight,
            "integral": state["integral"] + column(lasts) * self._observe(at, moved, h) + uneven,
            "slip": state["slip"] + tangent(lasts),
        }

    @staticmethod
    def stretched(increment: Tensor, eta: Tensor) -> Tensor:
        """The Brownian increment over a time that is 1 + η times as long."""
        return increment * column(1 + eta / 2)

    @staticmethod
    def lasts(h: Tensor, eta: Tensor) -> Tensor:
        """What a step counts for in the time average."""
        return h * (1 + eta)


def _update_gain(at: StepInput, noise: Diffusion, probe: Tensor) -> State:
    """One step of g' = 2 a g − g² + S², where a is the rate at which the unit `probe` has grown.

    So the gain rests at S, and rises where the flow stretches.
    """
    h, strength = at.settings["h"], at.settings["strength"]
    growth = noise.solve(probe).square().sum(-1).clamp(1e-12, 1e12)
    gain = at.state["gain"] * growth + strength * strength * h
    return {"probe": probe * column(growth.rsqrt()), "gain": gain / (1 + h * gain)}

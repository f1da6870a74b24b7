"""Choose the spring of a long-time average."""

from dataclasses import replace

from torchsens.driving import tuning
from torchsens.driving.call import Call
from torchsens.long_time.mixing import Mixing
from torchsens.pilots import spring
from torchsens.problem.inputs import Wrt
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.simulation import Simulation


def with_spring(call: Call, simulation: Simulation, wrt: Wrt, mixing: Mixing) -> Simulation:
    block = simulation.problem.timeline.whole(max(simulation.stepper.step, mixing["memory"] / 2))
    short = replace(simulation, readout=WindowedAverage(block, 4, 12, [4]))
    tuned = tuning.with_strength(call, short, wrt, mixing["scales"]["typical"], spring.LONG_PREMIUM)
    return replace(simulation, strength=tuned.strength)

"""A path whose steps come from a table, so that one launch covers many uneven times."""

from torch import Tensor

from torchsens.programs.base import State, StepInput
from torchsens.programs.dynamics import Dynamics
from torchsens.programs.landing_path import LandingPath

TABLE_SIZE = 4096  # legs in a launch, of all its schedules together


class ScheduledPath(LandingPath):
    """Every leg has the same number of steps, and takes its step and its start from the tables.

    If schedules are `mixed`, the entry "offset" says where a path's schedule begins in the tables.
    That program must run under `Bumped`, which steps each path by itself.
    """

    def __init__(self, dynamics: Dynamics, *, mixed: bool) -> None:
        super().__init__(dynamics)
        self.mixed, self.key = mixed, ("scheduled", dynamics.key, mixed)

    def start(self, x: Tensor) -> State:
        return {"x": x, "offset": x.new_zeros(len(x))} if self.mixed else {"x": x}

    def step(self, at: StepInput) -> State:
        steps_per_leg = at.settings["steps_per_leg"]
        leg = (at.number / steps_per_leg).floor()
        place = (leg + at.state["offset"] if self.mixed else leg[None]).long()
        tables = {n[6:]: table for n, table in at.settings.items() if n.startswith("table.")}
        now = {name: table[place][0] for name, table in tables.items()}
        now["variance"] = now["h"]
        if "start" in now:  # steps are numbered from the launch's first leg
            now["start"] = now["start"] - leg * steps_per_leg * now["h"]
        return at.state | super().step(at._replace(settings=at.settings | now))

"""The sampling of one simulation, whose approximations are dials of that simulation."""

import abc
from collections.abc import Callable

from torchsens import limits
from torchsens.errors import DivergenceError
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.rare_events import RareEvents
from torchsens.sampling.refinement import Sampling
from torchsens.sampling.run import Run, next_round
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary
from torchsens.sampling.tallies.moments import Tally

_MOST_BLOW_UPS = 3  # after which a shorter step is no remedy
LEAST_GROWTH = 1.1  # of a round, as each has its overhead


class Study(Sampling):
    """Samples one simulation. If `may_change_step`, not the user's, a blow-up halves the step."""

    def __init__(self, run: Run, simulation: Simulation, *, may_change_step: bool) -> None:
        super().__init__(run)
        self.simulation, self.may_change_step = simulation, may_change_step
        self.tally = Tally()
        self.rare_events = RareEvents(self)
        self.watch: Callable[[], None] = lambda: None  # is called when the estimate has changed
        self.halvings = self._blow_ups = 0

    @property
    def row(self) -> int:
        """The row of the tally that is the estimate."""
        return -1

    @abc.abstractmethod
    def first_round(self) -> int:
        """The paths with which each setting of the dials begins."""

    @abc.abstractmethod
    def sampler(self, simulation: Simulation | None = None) -> tuple[Key, Sampler]:
        """The key and the sampler of the study's simulation, or of the one given."""

    def extend(self, paths: int) -> Tally:
        """The study's tally, extended to `paths` paths in all."""

        def watch(tally: Tally) -> None:
            self.tally = tally
            self.watch()

        return self.run.extend(*self.sampler(), paths, watch)

    def tally_of(self, simulation: Simulation, paths: int) -> Tally:
        """The tally of a variant of the simulation, to compare with."""
        return self.run.extend(*self.sampler(simulation), paths)

    def draw(self, paths: int | None = None) -> None:
        """Bring the sample up to `paths` paths, and the runs that measure its biases with it."""
        try:
            self.tally = self.extend(paths or self.first_round())
            self.measure()
        except DivergenceError as error:
            self._blow_ups += 1
            if not self.may_change_step:
                raise
            if self._blow_ups > _MOST_BLOW_UPS:
                raise self.blame(error) from None
            self.halve_step()
        self.watch()

    def blame(self, error: DivergenceError) -> DivergenceError:
        """The error to raise once shorter steps have not helped."""
        return error

    def measure(self) -> None:
        for approximation in self.approximations:
            approximation.measure(self.tally.paths)

    def halve_step(self) -> None:
        self.simulation = self.simulation.coarsened(1 / 2)
        self.halvings += 1
        self.draw()

    def sampled(self) -> Summary:
        return Summary.of(self.tally, self.row)

    def grow(self, factor: float) -> None:
        self.draw(next_round(self.tally.paths, max(LEAST_GROWTH, factor)))

    def seconds(self) -> float:
        return self.tally.paths * self.run.seconds_per_path(self.sampler()[0])

    def double_check(self) -> bool:
        """Look for rare events, and then draw more paths if a few dominate the variance."""
        if self.rare_events.look():
            return True
        if unresolved := self.is_dominated() and self.run.work < limits.TAIL_SECONDS:
            self.draw(4 * self.tally.paths)
        return unresolved

    def is_dominated(self) -> bool:
        return bool(self.tally.dominated[self.row].any())

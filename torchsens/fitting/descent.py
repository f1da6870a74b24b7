"""Gauss-Newton steps in a trust region, with no more simulation than each step needs."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.fitting.coordinates import Coordinates
from torchsens.fitting.gauss_newton import WIDEST, Linear, axes_for, first_axes
from torchsens.fitting.jacobian import Effects, effects, is_rough
from torchsens.fitting.misfit import Value, value_at, whitening
from torchsens.fitting.trials import SHORTEST, Trials

NOISE = 0.14  # of the parameters' deviations: the most from the value, and as much from the slopes
_SEARCH_NOISE = 0.7  # the same, while searching
_NEAR = 0.6  # deviations: a last step, which is taken on trust
_FIRST_RADIUS, _LARGEST_RADIUS = 0.3, 0.8  # of each entry's size
_ROUNDS, _TRIES, _FAILURES, _SHRINKINGS = 40, 4, 4, 8
_FEWEST_ROWS, _MOST_ROWS, _ROWS_PER_ENTRY = 32, 128, 4
_WIDER = 2.0  # times the variance
_AMPLE = 100  # records' worth of averaging, past which a rough statistic's noise is its roughness
_GROSS = 3  # times the misfit that is expected
_BENT = 0.3  # of what the bumps do, that their two sides may have in common
_IN_MISFIT = 0.3  # of the data's errors: the most noise in any mixture of the statistics
_WILD = 20  # times the spread of unbumped paths, at which bumped ones have left their regime
_HOPELESS = 1e11  # path-steps in one trial
_GROWTH = 8  # of the effort, at most, from one round to the next
_OTHER_AXES = 4  # times longer or shorter, past which a Jacobian was not of the right scale


@dataclass
class Log:
    """What the descents of one fit share."""

    watch: Callable[["Descent"], None]
    path: list[Tensor] = field(default_factory=list)
    rejected: int = 0


class Descent:
    def __init__(self, trials: Trials, space: Coordinates, log: Log, u: Tensor) -> None:
        self.trials, self.space, self.log, self.u = trials, space, log, u
        self.exact, self.radius, self.axes = False, _FIRST_RADIUS, first_axes(space, u)
        least = SHORTEST if trials.simulation.memory else 4
        self.efforts: dict[str, float] = {
            "value": _FEWEST_ROWS * least,
            "slopes": 2.0 * _FEWEST_ROWS * least,
        }
        self.linear: Linear | None = None
        self.noise, self.temper = float("inf"), 1.0
        self.rough, self.precise = is_rough(trials), False
        self.roughness = trials.data.value.new_zeros(0, len(trials.data.value))
        self.restart(trials, exact=False)

    def restart(self, trials: Trials, *, exact: bool) -> None:
        """Go on under another plan, with weights from records of their own."""
        self.trials, self.exact, self.linear, self.widest = trials, exact, None, WIDEST
        self.value = self._sound(self._value(self.u, trials.simulation.pool))
        self.weights = whitening(trials, self.value, full=exact)
        if exact and self.value.records is not None:
            self.value = self._sound(self._value(self.u, self.value.ends))

    @staticmethod
    def _sound(value: Value | None) -> Value:
        if value is None:
            raise DivergenceError(
                "paths blow up, or the statistics are not finite, at the parameters that the fit "
                "has reached; start elsewhere, or bound them with a prior"
            )
        return value

    def _value(self, u: Tensor, pool: Tensor | None, trials: Trials | None = None) -> Value | None:
        rows, data = _FEWEST_ROWS, self.trials.data
        if self.exact:
            rows = max(_MOST_ROWS, _ROWS_PER_ENTRY * len(data.value) * bool(data.duration))
        return value_at(
            trials or self.trials, self.space.values(u), pool, rows, self.efforts["value"]
        )

    def at_step(self, factor: float) -> Value | None:
        return self._value(self.u, self.value.ends, self.trials.at_step(factor))

    def gap(self, value: Value) -> Tensor:
        return self.weights @ (self.trials.data.value - value.mean)

    @property
    def misfit(self) -> float:
        return float(self.gap(self.value).square().sum())

    def _surely(self, misfit: float) -> float:
        """What is left of it, if the simulation's noise has done its worst."""
        return max(0.0, misfit**0.5 - 3 * float((self.value.noise @ self.weights.T).norm())) ** 2

    def is_well_weighted(self) -> bool:
        """Whether records here spread no more than those that gave the weights."""
        records = self.value.records
        spread = 0.0 if records is None else float((records @ self.weights.T).var(0).mean())
        return spread < _WIDER

    def _objective(self, u: Tensor, value: Value) -> tuple[float, float]:
        """With the bias of the simulation's noise taken out; and its variance."""
        gap, noise = self.gap(value), value.noise @ self.weights.T
        misfit = float(gap @ gap - noise.square().sum()) / self.temper
        wander = torch.cat([noise, self.roughness @ self.weights.T])
        variance = float(4 * (wander @ gap).square().sum()) / self.temper**2
        return misfit + 2 * float(self.space.penalty(u)) / self.temper, variance

    def _linearised(self) -> Linear:
        """Far from the data, their errors are taken as wider, which makes the bumps large."""
        self.temper = max(1.0, self._surely(self.misfit) / (3 * len(self.value.mean) + 10))
        scale = self.temper**-0.5
        for left in reversed(range(_SHRINKINGS)):
            own = self.trials, self.space, self.u, self.axes, self.value.ends
            found = effects(*own, self.efforts["slopes"])
            if found is not None and not (left and self._is_bent(found)):
                if self.rough:
                    self._smooth(found)
                whitened = scale * self.weights @ found.slopes, scale * self.gap(self.value)
                return Linear(self.space, self.u, self.axes, *whitened, self.exact, self.temper)
            shares = (self.axes / self.space.sizes(self.u)[:, None]).norm(dim=0)
            self.widest = float(shares.max()) / 3
            self.axes = self.axes * (self.widest / shares).clamp(max=1)
        raise DivergenceError(
            "paths blow up at every bump of the parameters that the fit has reached, which may be "
            "on the edge of the model's domain; bound them with a prior"
        )

    def _is_bent(self, found: Effects) -> bool:
        """Whether the bumps go so far that the two sides of a pair are not opposite."""
        bend = (self.weights @ (found.middle - self.value.mean)).norm()
        ours, theirs = ((own @ self.weights.T).norm() for own in (self.value.noise, found.strays))
        theirs, odd = theirs / len(found.strays), (self.weights @ found.slopes.mean(0)).norm()
        # One wild side makes all the designs stray, so their spread excuses only so much.
        usual = ours * max(1.0, self.value.effort / self.efforts["slopes"]) ** 0.5
        doubt = 4 * ours.hypot(theirs.minimum(_WILD * usual + bend / 8))
        return bool(bend > _BENT * odd + doubt + self.temper**0.5)

    def _smooth(self, found: Effects) -> None:
        """The truth may be as far from the smoothed statistics as this point and others are."""
        designs = len(found.strays)
        bend = found.middle - self.value.mean
        self.roughness = torch.cat([found.strays / designs**0.5, bend[None]])
        self.value = self.value._replace(mean=found.middle, noise=found.strays / designs)

    def noises(self, linear: Linear) -> dict[str, Tensor]:
        """The covariances that the simulation adds to the answer."""
        moves = linear.moved_by(self.value.noise @ self.weights.T) * self.temper**-0.5
        ours, slopes = moves.T @ moves, linear.noise_of_slopes()
        return {"value": ours * (not self.rough), "slopes": slopes + ours * self.rough}

    def run(self) -> bool:
        """Whether it has come to rest. A search rests once the next step is within a deviation."""
        failures = 0
        for _ in range(_ROUNDS):
            self.linear = linear = self._linearised()
            shares = {name: linear.share(own) for name, own in self.noises(linear).items()}
            precise, wanted, near = self._aim(linear)
            self.precise = precise
            if not self.rough:  # the misfit must be the data's too, and not our own
                ours = float(torch.linalg.matrix_norm(self.value.noise @ self.weights.T, 2))
                allowed = _IN_MISFIT * (1 if precise else 2 + self._surely(self.misfit) ** 0.5)
                shares["value"] = max(shares["value"], wanted * ours / allowed)
            self.noise, length = max(shares.values()), linear.deviations(linear.step())
            if precise and self.space.widen(linear.free_alone()):
                self.axes = axes_for(self.space, self.u, linear.precision(), self.widest)
                continue
            axes = axes_for(self.space, self.u, linear.precision(), self.widest)
            scaled = _are_alike(linear.axes, axes)
            self.log.watch(self)
            sharp = not precise or (linear.is_sharp() and scaled)
            if self.noise <= wanted and sharp and length <= near:
                return True
            self.axes, self.efforts["value"] = axes, self.value.effort  # which may have been more
            for name, share in shares.items():
                factor = 1.3 * (share / max(wanted, length / 2.5)) ** 2 if share > wanted else 1
                blunt = name == "slopes" and precise and scaled and not linear.is_sharp()
                self.efforts[name] *= _GROWTH if blunt else min(_GROWTH, max(1, factor))
            if not self.trials.simulation.smooth:  # a rare event must show in the slopes as well
                self.efforts["slopes"] = max(self.efforts.values())
            if self.trials.steps(max(self.efforts.values())) > _HOPELESS:
                return False
            if self.noise > max(1.0, length / 1.5):  # the step would be mostly noise
                if self.rough or shares["value"] > shares["slopes"] / 2:
                    self.value = self._sound(self._value(self.u, self.value.ends))
            elif not self._advance(linear):
                if (failures := failures + 1) >= _FAILURES:
                    return False
                self.radius *= 9  # the fault may have been the slopes', or the value's luck
                self.efforts["slopes"] *= 2
                self.value = self._sound(self._value(self.u, self.value.ends))
        return False

    def _aim(self, linear: Linear) -> tuple[bool, float, float]:
        """Whether it is to be precise, the noise that it may have, and the step that ends it."""
        # A model that plainly does not fit gets no errors, so it needs no precision either.
        left, data = float(linear.left.square().sum()) * self.temper, self.trials.data
        precise = self.exact and self._surely(left) < _GROSS * (len(data.value) + 8)
        wanted, near = (NOISE, _NEAR) if precise else (_SEARCH_NOISE, 1.0)
        if self.rough:  # no effort lowers that part of the noise, and no step finds its way in it
            moves = linear.moved_by(self.roughness @ self.weights.T) * self.temper**-0.5
            roughness, memory = linear.share(moves.T @ moves), self.trials.simulation.memory
            near = max(near, roughness / 2)
            if self.efforts["slopes"] > _AMPLE * (data.duration / memory or _AMPLE):
                wanted = max(wanted, roughness / 3)
        return precise, wanted, near

    def _advance(self, linear: Linear) -> bool:
        """Take a step if the measured misfit bears it out, with paths from the present ones.

        Rough statistics bear out nothing on the scale of a bump, so there a step is trusted.
        """
        now, variance = self._objective(self.u, self.value)
        for _ in range(_TRIES):
            step = linear.step(self.radius)
            move, gain = linear.axes @ step, linear.gain(step)
            reach = float((move / self.space.sizes(self.u)).abs().max())
            if (value := self._value(self.u + move, self.value.ends)) is not None:
                then, more = self._objective(self.u + move, value)
                # Paths that split between two regimes spread widely, which must not excuse them.
                doubt = 2.5 * (variance + min(more, 4 * variance)) ** 0.5
                doubt += min(0.1, self.noise**2) * 3 * len(step) + 0.1
                trusted = self.rough and float(step.abs().max()) <= 1
                if trusted or now - then >= gain / 5 - doubt:
                    if trusted or now - then > gain / 2 - doubt:
                        self.radius = min(_LARGEST_RADIUS, max(self.radius, 2 * reach))
                    self.u, self.value = self.u + move, value
                    self.widest = min(WIDEST, max(1.5 * self.widest, self.widest + reach / 2))
                    self.log.path.append(self.u)
                    return True
            self.log.rejected += 1
            self.radius = reach / 3
        return False


def _are_alike(axes: Tensor, others: Tensor) -> bool:
    changes = torch.linalg.svdvals(axes.inverse() @ others)
    return bool(((changes < _OTHER_AXES) & (changes > 1 / _OTHER_AXES)).all())

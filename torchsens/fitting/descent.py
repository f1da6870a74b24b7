"""Gauss-Newton steps in a trust region, with no more simulation than each step needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.fitting.coordinates import Coordinates
from torchsens.fitting.gauss_newton import WIDEST, Linear, axes_for
from torchsens.fitting.jacobian import Effects, effects, is_rough
from torchsens.fitting.misfit import Value, lenient, value_at, whitening
from torchsens.fitting.trials import SHORTEST, Trials

NOISE = 0.14  # of the parameters' deviations: the most from the value, and as much from the slopes
_SEARCH_NOISE = 0.7  # the same, while searching
_NEAR, _SEARCH_NEAR = 0.6, 1.0  # deviations: a last step, which is taken on trust
_BEYOND = 2  # deviations: a step past the bumps, after which larger ones are tried again
_FIRST_RADIUS, _LARGEST_RADIUS = 0.3, 0.8  # of each entry's size
_ROUNDS, _TRIES, _FAILURES, _SHRINKINGS = 40, 4, 4, 8
_FEWEST_ROWS, _MOST_ROWS, _ROWS_PER_ENTRY = 32, 128, 4
_WIDER = 2.0  # times the variance
_AMPLE = 100  # records' worth of averaging, past which a rough statistic's noise is its roughness
_IDLE, _PROGRESS = 3, 0.9  # rounds in which a gross misfit must fall to this share of its least
_GROSS = 3  # times the misfit that is expected
_BENT = 0.3  # of what the bumps do, that their two sides may have in common
_PASSED = 1.5  # times the bend that is harmless, for bumps that have passed on a shorter run
_IN_MISFIT = 0.3  # of the data's errors: the most noise in any mixture of the statistics
_WILD = 20  # times the spread of unbumped paths, at which bumped ones have left their regime
_HOPELESS = 1e11  # path-steps in one trial
_GROWTH, _ADDED = 8, 3  # of the effort, at most, from one round to the next; and where runs add up
_CORRECTIONS = 3  # steps after a first, on the same slopes. A value is cheap beside those.
_LONG = 32  # times the first effort, from which a quarter of a run still has long paths
_SURE = 2.5  # deviations of a measured misfit, within which a change may be luck
_VALUE_SHARE = 0.2  # of the slopes' effort, up to which the value's counts as cheap
_SAME_AXES = 2  # times longer or shorter, within which the bumps are kept, and their runs added to
_OTHER_AXES = 4  # times longer or shorter, past which a Jacobian was not of the right scale


@dataclass
class Log:
    """What the descents of one fit share."""

    watch: Callable[["Descent"], None]
    path: list[Tensor] = field(default_factory=list)
    rejected: int = 0


class _Place(NamedTuple):
    misfit: float
    u: Tensor
    value: Value
    linear: Linear


class Descent:
    def __init__(self, trials: Trials, space: Coordinates, log: Log, u: Tensor) -> None:
        self.trials, self.space, self.log, self.u = trials, space, log, u
        self.exact, self.radius, self.precision = False, _FIRST_RADIUS, space.pull(u)[1]
        self.axes = axes_for(space, u, self.precision, WIDEST, near=False)
        least = SHORTEST if trials.simulation.memory else 4
        self.efforts: dict[str, float] = {
            "value": _FEWEST_ROWS * least,
            "slopes": 2.0 * _FEWEST_ROWS * least,
        }
        self.first_effort = self.efforts["slopes"]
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
            # A model that is far from the data has other correlations, which would lead it astray.
            sharp, self.weights = self.weights, lenient(trials.data, self.value)
            self.weights = self.weights if self._temper() > _GROSS else sharp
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

    @property
    def misfit_to_come(self) -> float:
        """After the last step, if that is short, and without the simulation's own noise."""
        linear, ours = self.linear, float((self.value.noise @ self.weights.T).square().sum())
        if linear and linear.u is self.u and linear.deviations(linear.step()) <= _SEARCH_NEAR:
            return float(linear.left.square().sum()) * self.temper - ours
        return self.misfit - ours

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

    def _temper(self) -> float:
        return max(1.0, self._surely(self.misfit) / (3 * len(self.value.mean) + 10))

    def _linearised(self, known: Effects | None) -> tuple[Linear, Effects]:
        """Far from the data, their errors are taken as wider, which makes the bumps large.

        Effects that are `known`, of this point and these axes, are added to.
        """
        self.temper = self._temper()
        for left in reversed(range(_SHRINKINGS)):
            found, bend, known = *self._effects(known), None
            if found is not None and not (left and bend > 1):
                if self.rough:
                    self._smooth(found)
                return self._linear(self.u, self.value, self.axes, found), found
            shares = (self.axes / self.space.sizes(self.u)[:, None]).norm(dim=0)
            self.widest = min(self.widest, float(shares.max())) * max(1 / 3, 0.8 / bend**0.5)
            self.axes = self._axes()
        raise DivergenceError(
            "paths blow up at every bump of the parameters that the fit has reached, which may be "
            "on the edge of the model's domain; bound them with a prior"
        )

    def _axes(self) -> Tensor:
        near = (self.exact or self.linear is not None) and self.temper == 1 and not self.rough
        return axes_for(self.space, self.u, self.precision, self.widest, near)

    def _linear(self, u: Tensor, value: Value, axes: Tensor, found: Effects) -> Linear:
        scale = self.temper**-0.5
        whitened = scale * self.weights @ found.slopes, scale * self.gap(value)
        return Linear(self.space, u, axes, *whitened, self.exact, self.temper)

    def _effects(self, found: Effects | None) -> tuple[Effects | None, float]:
        """And their `_bend`. A long run begins with a part, in case the bumps are too large."""
        own, wanted = (
            (self.trials, self.space, self.u, self.axes, self.value.ends),
            self.efforts["slopes"],
        )
        if found is None:
            is_long = wanted > _LONG * self.first_effort and not self.rough
            found = effects(*own, wanted / 4 if is_long else wanted)
            if found is None or self._bend(found) > 1:
                return found, self._bend(found)
        if found.effort < 0.99 * wanted:
            more = effects(*own, max(wanted - found.effort, found.effort / 4))
            found = more and found.joined(more)
        return found, self._bend(found, _PASSED)

    def _bend(self, found: Effects | None, errors: float = 1.0) -> float:
        """Past 1, the bumps go so far that the two sides of a pair are not opposite.

        Whatever the bumps do, the two may have some of the data's `errors` in common for each axis.
        """
        if found is None:
            return math.inf
        bend = (self.weights @ (found.middle - self.value.mean)).norm()
        ours, theirs = ((own @ self.weights.T).norm() for own in (self.value.noise, found.strays))
        theirs, odd = theirs / len(found.strays), (self.weights @ found.slopes.mean(0)).norm()
        # One wild side makes all the designs stray, so their spread excuses only so much.
        usual = ours * max(1.0, self.value.effort / found.effort) ** 0.5
        doubt = 4 * ours.hypot(theirs.minimum(_WILD * usual + bend / 8))
        harmless = errors * (self.temper * min(found.slopes.shape[1:])) ** 0.5
        return float(bend / (_BENT * odd + doubt + harmless))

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
        failures, known, adrift = 0, None, list[_Place]()
        for _ in range(_ROUNDS):
            linear, found = self._linearised(known)
            self.linear, known = linear, None
            shares = {name: linear.share(own) for name, own in self.noises(linear).items()}
            precise, wanted, near = self._aim(linear)
            self.precise, in_answer = precise, shares["value"]
            if not self.rough:  # the misfit must be the data's too, and not our own
                ours = float(torch.linalg.matrix_norm(self.value.noise @ self.weights.T, 2))
                allowed = _IN_MISFIT * (1 if precise else 2 + self._surely(self.misfit) ** 0.5)
                shares["value"] = max(shares["value"], wanted * ours / allowed)
            self.noise, length = max(shares.values()), linear.deviations(linear.step())
            self.precision = linear.precision()
            if precise and self.space.widen(linear.free_alone()):
                self.axes = self._axes()
                continue
            axes = self._axes()
            stretch = _stretch(linear.axes, axes)
            scaled = stretch < _OTHER_AXES
            self.log.watch(self)
            sharp = not precise or (linear.is_sharp() and scaled)
            if self.noise <= wanted and sharp and length <= near:
                return True
            if self._is_adrift():
                adrift.append(_Place(self.misfit, self.u, self.value, linear))
                misfits = [own.misfit for own in adrift]
                if min(misfits[-_IDLE:]) > _PROGRESS * min(misfits[:-_IDLE], default=math.inf):
                    _, self.u, self.value, self.linear = adrift[misfits.index(min(misfits))]
                    return True
                self.axes = axes
                self._advance(linear, found)
                continue
            self.axes, self.efforts["value"] = axes, self.value.effort  # which may have been more
            same = stretch < _SAME_AXES and not self.rough
            last = same and length <= near  # so that only the noise is still to be lowered
            goal, most = (wanted, _ADDED) if last else (max(wanted, length / 2.5), _GROWTH)
            for name, share in shares.items():
                factor = 1.3 * (share / goal) ** 2 if share > wanted else 1
                blunt = name == "slopes" and precise and scaled and not linear.is_sharp()
                self.efforts[name] *= _GROWTH if blunt else min(most, max(1, factor))
            if not self.trials.simulation.smooth:  # a rare event must show in the slopes as well
                self.efforts["slopes"] = max(self.efforts.values())
            if self.trials.steps(max(self.efforts.values())) > _HOPELESS:
                return False
            if not (precise or last or self.rough):  # a hard stretch of the way may be behind
                spare = max(1 / 4, 4 * (shares["slopes"] / goal) ** 2)
                self.efforts["slopes"] = max(
                    self.first_effort, self.efforts["slopes"] * min(1, spare)
                )
            if precise:  # while the value is the cheaper, it goes on to half the noise
                halved = self.value.effort * (2 * in_answer / wanted) ** 2
                least = min(halved, self.efforts["slopes"] * _VALUE_SHARE)
                self.efforts["value"] = max(self.efforts["value"], least)
            if last or self.noise > max(1.0, length / 1.5):  # or the step would be mostly noise
                if same:
                    self.axes, known = linear.axes, found
                    self.efforts["slopes"] = max(self.efforts["slopes"], found.effort)
                grown = self.efforts["value"] > 1.2 * self.value.effort
                if self.rough or grown or shares["value"] > shares["slopes"] / 2:
                    self.value = self._sound(self._value(self.u, self.value.ends))
            elif not self._advance(linear, found):
                if (failures := failures + 1) >= _FAILURES:
                    return False
                self.radius *= 9  # the fault may have been the slopes', or the value's luck
                self.efforts["slopes"] *= 2
                self.value = self._sound(self._value(self.u, self.value.ends))
        return False

    @property
    def _ample(self) -> float:
        return _AMPLE * (self.trials.data.duration / self.trials.simulation.memory or _AMPLE)

    def _is_adrift(self) -> bool:
        """Whether rough statistics are far from the data, with slopes that no effort would mend.

        Their steps then never grow short, so the descent ends when they stop paying.
        """
        far = self.rough and self.temper > _GROSS
        return far and self.efforts["slopes"] > max(
            self._ample / self.temper, 4 * self.first_effort
        )

    def _aim(self, linear: Linear) -> tuple[bool, float, float]:
        """Whether it is to be precise, the noise that it may have, and the step that ends it."""
        # A model that plainly does not fit gets no errors, so it needs no precision either.
        left, data = float(linear.left.square().sum()) * self.temper, self.trials.data
        precise = self.exact and self._surely(left) < _GROSS * (len(data.value) + 8)
        wanted, near = (NOISE, _NEAR) if precise else (_SEARCH_NOISE, _SEARCH_NEAR)
        if self.rough:  # no effort lowers that part of the noise, and no step finds its way in it
            moves = linear.moved_by(self.roughness @ self.weights.T) * self.temper**-0.5
            roughness = linear.share(moves.T @ moves)
            near = max(near, roughness / 2)
            if self.efforts["slopes"] > self._ample:
                wanted = max(wanted, roughness / 3)
        return precise, wanted, near

    def _advance(self, linear: Linear, found: Effects) -> bool:
        """Take a step if the measured misfit bears it out, with paths from the present ones.

        Rough statistics bear out nothing on the scale of a bump, so there a step is trusted.
        """
        now, variance = self._objective(self.u, self.value)
        for _ in range(_TRIES):
            step = linear.step(self.radius)
            move, gain = linear.axes @ step, linear.gain(step)
            reach = float((move / self.space.sizes(self.u)).abs().max())
            if (value := self._value(self.u + move, self.value.ends)) is not None:
                u, value = self._corrected(self.u + move, value, linear.axes, found, reach)
                then, more = self._objective(u, value)
                # Paths that split between two regimes spread widely, which must not excuse them.
                doubt = _SURE * (variance + min(more, 4 * variance)) ** 0.5
                doubt += min(0.1, self.noise**2) * 3 * len(step) + 0.1
                trusted = self.rough and self.temper <= _GROSS and float(step.abs().max()) <= 1
                if trusted or now - then >= gain / 5 - doubt:
                    if trusted or now - then > gain / 2 - doubt:
                        self.radius = min(_LARGEST_RADIUS, max(self.radius, 2 * reach))
                    self.u, self.value = u, value
                    if linear.deviations(step) > _BEYOND or not self.exact:
                        self.widest = min(WIDEST, max(1.5 * self.widest, self.widest + reach / 2))
                    self.log.path.append(self.u)
                    return True
            self.log.rejected += 1
            self.radius = reach / 3
        return False

    def _corrected(
        self, u: Tensor, value: Value, axes: Tensor, found: Effects, radius: float
    ) -> tuple[Tensor, Value]:
        """More steps on the same slopes, while they pay. They lead back into a bent valley."""
        for _ in range(0 if self.rough else _CORRECTIONS):
            linear, (now, variance) = self._linear(u, value, axes, found), self._objective(u, value)
            gain = linear.gain(step := linear.step(radius))
            if gain < _SURE * variance**0.5 + len(step) * max(_NEAR, self.noise) ** 2:
                break
            other = self._value(u + axes @ step, self.value.ends)
            if other is None or now - self._objective(u + axes @ step, other)[0] < gain / 5:
                break
            u, value = u + axes @ step, other
        return u, value


def _stretch(axes: Tensor, others: Tensor) -> float:
    """How many times longer or shorter one set of bumps is than the other, at most."""
    return float(torch.linalg.svdvals(axes.inverse() @ others).log().abs().max().exp())

"""Gauss-Newton steps in a trust region, with no more simulation than each step needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.fitting.axes import stretch
from torchsens.fitting.bumps import SAME_AXES, Bumps, Site
from torchsens.fitting.coordinates import Coordinates
from torchsens.fitting.efforts import FEWEST_ROWS, Efforts, Noise
from torchsens.fitting.faint import Faint
from torchsens.fitting.free import resize
from torchsens.fitting.gauss_newton import Linear
from torchsens.fitting.jacobian import Effects, is_rough
from torchsens.fitting.misfit import Value, lenient, value_at, whitening
from torchsens.fitting.rough import Place, Roughness, ample, best_if_stalled, smoothed
from torchsens.fitting.trials import Trials

NOISE = 0.14  # of the parameters' deviations: the most from the value, and as much from the slopes
_SEARCH_NOISE = 0.7  # the same, while searching
_NEAR, _SEARCH_NEAR = 0.6, 1.0  # deviations: a last step, which is taken on trust
_BEYOND = 2  # deviations: a step past the bumps, after which larger ones are tried again
_FIRST_RADIUS, _LARGEST_RADIUS = 0.3, 0.8  # of each entry's size
_ROUNDS, _TRIES, _FAILURES = 40, 4, 4
_CREEPS = 12  # of those rounds, that may go to short steps along a valley
_MOST_ROWS, _ROWS_PER_ENTRY = 128, 4
_IN_RECORDS = 4096  # memories in all, so that short records, whose tails are heavy, are many
_WIDER = 2.0  # times the variance
_DASH = 0.75  # of a large misfit: the most that a step may leave, if the effort is not to rise
_GROSS = 3  # times the misfit that is expected
_IN_MISFIT = 0.3  # of the data's errors: the most noise in any mixture of the statistics
_HOPELESS = 1e11  # path-steps in one trial
_CORRECTIONS = 3  # steps after a first, on the same slopes. A value is cheap beside those.
_SURE = 2.5  # deviations of a measured misfit, within which a change may be luck
_OTHER_AXES = 4  # times longer or shorter, past which a Jacobian was not of the right scale


@dataclass
class Log:
    """What the descents of one fit share."""

    watch: Callable[["Descent"], None]
    path: list[Tensor] = field(default_factory=list)
    rejected: int = 0


def _is_lost(noise: float, length: float) -> bool:
    """Whether a step of so many deviations would be mostly noise."""
    return noise > max(1.0, length / 1.5)


class Descent:
    def __init__(self, trials: Trials, space: Coordinates, log: Log, u: Tensor) -> None:
        self.trials, self.space, self.log, self.u = trials, space, log, u
        self.exact, self.radius, self.rough = False, _FIRST_RADIUS, is_rough(trials)
        self.efforts = self._first = Efforts.first(trials)
        self.bumps = Bumps(space, u, self._first, rough=self.rough)
        self.linear: Linear | None = None
        self._found: Effects | None = None  # the last effects, before any weights
        self._rested: Effects | None = None  # of the axes, at the point where a search has ended
        self.noise, self.temper, self.caution = float("inf"), 1.0, 1.0
        self.precise = False
        self.roughness = Roughness.none(trials)
        self.restart(trials, exact=False)

    def restart(self, trials: Trials, *, exact: bool) -> None:
        """Go on under another plan, with weights from records of their own."""
        self.bumps.restart(other_test=exact != self.exact)
        self.trials, self.exact, self.linear = trials, exact, None
        self.value = self._sound(self._value(self.u, trials.simulation.pool))
        self.weights = whitening(trials, self.value, full=exact, caution=self.caution)
        if exact and self.value.records is not None:
            # A model that is far from the data has other correlations, which would lead it astray.
            sharp, self.weights = self.weights, lenient(trials.data, self.value)
            self.weights = self.weights if self._temper() > _GROSS else sharp
            self.value = self._sound(self._value(self.u, self.value.ends))
        found, self._rested = self._rested, None
        if exact and found is not None:
            self._carry_over(found)

    def _carry_over(self, found: Effects) -> None:
        """A search's last slopes serve the new weights too, for a first step and first bumps."""
        self.temper = self._temper()
        linear = self._linear(self.u, self.value, self.bumps.axes, found, exact=False)
        noise, length = linear.share(linear.noise_of_slopes()), linear.deviations(linear.step())
        if self.temper == 1 and not _is_lost(noise, length):
            radius = self.radius
            if not self._advance(linear, found):
                self.radius = radius
            self.bumps.follow(self.site, linear.precision())

    @staticmethod
    def _sound(value: Value | None) -> Value:
        if value is None:
            raise DivergenceError(
                "paths blow up, or the statistics are not finite, at the parameters that the fit "
                "has reached; start elsewhere, or bound them with a prior"
            )
        return value

    def _value(self, u: Tensor, pool: Tensor | None, trials: Trials | None = None) -> Value | None:
        rows, effort, data = FEWEST_ROWS, self.efforts.value, self.trials.data
        if self.exact:
            rows = max(_MOST_ROWS, _ROWS_PER_ENTRY * len(data.value) * bool(data.duration))
            effort = max(effort, _IN_RECORDS * bool(data.duration))
        return value_at(trials or self.trials, self.space.values(u), pool, rows, effort)

    def at_step(self, factor: float) -> Value | None:
        return self._value(self.u, self.value.ends, self.trials.at_step(factor))

    def linear_under(self, weights: Tensor) -> Linear:
        """The problem at which it has come to rest, with other weights."""
        assert self.linear
        assert self._found
        gap = self.trials.data.value - self.value.mean
        whitened = weights @ self._found.slopes, weights @ gap
        return Linear(self.space, self.u, self.linear.axes, *whitened, self.exact, 1.0)

    def mixtures(self, linear: Linear) -> Tensor:
        """(k, entries): how far a change of each statistic moves each entry of u."""
        return linear.moved_by(self.weights.T) @ linear.axes.T

    def brief(self, trials: Trials, rows: int, length: float) -> Tensor:
        return trials.brief(self.space.values(self.u), self.value.ends, rows, length)

    def gap(self, value: Value) -> Tensor:
        return self.weights @ (self.trials.data.value - value.mean)

    @property
    def misfit(self) -> float:
        return float(self.gap(self.value).square().sum())

    @property
    def misfit_to_come(self) -> float:
        """After the last step, if that is short, and without the simulation's own noise."""
        linear, ours = self.linear, float((self.value.noise @ self.weights.T).square().sum())
        if (
            linear
            and linear.u is self.u
            and self._is_near(linear.deviations(linear.step()), _SEARCH_NEAR)
        ):
            return float(linear.left.square().sum()) * self.temper - ours
        return self.misfit - ours

    def _is_near(self, length: float, near: float) -> bool:
        """Whether a step is within so many deviations, but for what noise adds to it."""
        return length <= math.hypot(near, min(near, self.noise))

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
        wander = torch.cat([noise, self.roughness.root])
        variance = float(4 * (wander @ gap).square().sum()) / self.temper**2
        return misfit + 2 * float(self.space.penalty(u)) / self.temper, variance

    def _temper(self) -> float:
        return max(1.0, self._surely(self.misfit) / (3 * len(self.value.mean) + 10))

    @property
    def site(self) -> Site:
        near = (self.exact or self.linear is not None) and self.temper == 1 and not self.rough
        return Site(self.trials, self.u, self.value, self.weights, self.temper, self.exact, near)

    def _linearised(self, known: Effects | None) -> tuple[Linear, Effects]:
        """Far from the data, their errors are taken as wider, which makes the bumps large."""
        self.temper = self._temper()
        found = self.bumps.effects(self.site, self.efforts.slopes, known)
        if self.rough:
            self.value, self.roughness = smoothed(self.value, found, self.weights)
        linear = self._linear(self.u, self.value, self.bumps.axes, found, exact=self.exact)
        return linear.denoised() if self.exact and self.site.near else linear, found

    def _linear(
        self,
        u: Tensor,
        value: Value,
        axes: Tensor,
        found: Effects,
        exact: bool,
        faint: Faint | None = None,
    ) -> Linear:
        scale = self.temper**-0.5
        whitened = scale * self.weights @ found.slopes, scale * self.gap(value)
        return Linear(self.space, u, axes, *whitened, exact, self.temper, faint)

    def noises(self, linear: Linear) -> dict[str, Tensor]:
        """The covariances that the simulation adds to the answer."""
        moves = linear.moved_by(self.value.noise @ self.weights.T) * self.temper**-0.5
        ours, slopes = moves.T @ moves, linear.noise_of_slopes()
        return {"value": ours * (not self.rough), "slopes": slopes + ours * self.rough}

    def _noise(self, linear: Linear, wanted: float) -> Noise:
        shares = {name: linear.share(own) for name, own in self.noises(linear).items()}
        if self.precise and not self._is_blurred:
            shares["slopes"] = max(shares["slopes"], wanted * linear.noise_of_widths())
        # The misfit must be the data's too, and not our own.
        allowed = _IN_MISFIT * (1 if self.precise else 2 + self._surely(self.misfit) ** 0.5)

        def in_misfit(noise: Tensor) -> float:
            return wanted * float(torch.linalg.matrix_norm(noise @ self.weights.T, 2)) / allowed

        if not self.rough:
            return Noise(**shares, misfit=in_misfit(self.value.noise))
        # The value is then the bumped paths'. The others only show the roughness at this point, to
        # which they add their own noise.
        slopes = max(shares["slopes"], in_misfit(self.roughness.luck) * self.precise)
        return Noise(0.0, slopes, in_misfit(self.roughness.unsmoothed) * self.precise)

    def run(self) -> bool:
        """Whether it has come to rest. A search rests once the next step is within a deviation."""
        failures, creeps, known, adrift, self._rested = 0, 0, None, list[Place](), None
        for _ in range(_ROUNDS):
            linear, found = self._linearised(known)
            self.linear, self._found, known = linear, found, None
            self.precise, wanted, near = self._aim(linear)
            noise, length = self._noise(linear, wanted), linear.deviations(linear.step())
            self.noise = max(noise)
            widened = self.precise and resize(linear)
            self.bumps.follow(self.site, linear.precision())
            if widened:
                continue
            self.log.watch(self)
            change = stretch(linear.axes, self.bumps.axes)
            scaled = change < _OTHER_AXES
            same = (change < SAME_AXES or (scaled and noise.slopes <= wanted)) and not self.rough
            sharp = not self.precise or ((linear.is_sharp() or self._is_blurred) and scaled)
            is_near = self._is_near(length, near)
            if self.noise <= wanted and sharp and is_near and self._is_balanced(noise, wanted):
                creeps += (untried := self._is_untried(linear))
                if untried and creeps <= _CREEPS and self._advance(linear, found):
                    continue
                self.bumps.axes = linear.axes
                self._rested = None if self.exact or self.rough else found
                return True
            if self._is_adrift():
                adrift.append(Place(self.misfit, self.u, self.value, linear))
                if best := best_if_stalled(adrift):
                    _, self.u, self.value, self.linear = best
                    return True
                self._advance(linear, found)
                continue
            if self.noise > wanted and self._dashes(linear, found):
                continue
            last = same and is_near  # so that only the noise is still to be lowered
            stays = last or _is_lost(self.noise, length)
            goal = wanted if last else max(wanted, length / 2.5)  # a long step needs less precision
            self._plan(
                noise, wanted, goal, last=last, adds=same and stays, blunt=scaled and not sharp
            )
            if self.trials.steps(max(self.efforts)) > _HOPELESS:
                return False
            if stays:
                if same:
                    self.bumps.axes, known = linear.axes, found
                grown = self.efforts.value > 1.2 * self.value.effort
                if self.rough or grown or max(noise.value, noise.misfit) > noise.slopes / 2:
                    self.value = self._sound(self._value(self.u, self.value.ends))
            elif not self._advance(linear, found):
                if (failures := failures + 1) >= _FAILURES:
                    return False
                self.radius *= 9  # the fault may have been the slopes', or the value's luck
                self.efforts = self.efforts._replace(slopes=2 * self.efforts.slopes)
                self.value = self._sound(self._value(self.u, self.value.ends))
        return False

    def _is_untried(self, linear: Linear) -> bool:
        """Whether a short step still goes past the bumps, as along a valley that may bend."""
        rest = linear.deviations(linear.step() - linear.last_step())
        return self.precise and rest > self.noise

    @property
    def _spent(self) -> Efforts:
        """The value may have taken more than was asked."""
        return self.efforts._replace(value=self.value.effort)

    def _is_balanced(self, noise: Noise, wanted: float) -> bool:
        """Whether a longer run for the value is no longer a cheap gain."""
        own = self._spent
        longer = own.balanced(noise, wanted, own).value
        return self.rough or not self.precise or longer < 2 * own.value

    def _dashes(self, linear: Linear, found: Effects) -> bool:
        """Far from the data, even a noisy step may pay. To try it is cheaper than better slopes."""
        if self.temper == 1 or self.rough:
            return False
        before, misfit = (self.u, self.value, self.radius, self.bumps.reach), self.misfit
        if self._advance(linear, found):
            if self.misfit < _DASH * misfit:
                return True
            self.log.path.pop()
        self.u, self.value, self.radius, self.bumps.reach = before
        return False

    def _plan(
        self, noise: Noise, wanted: float, goal: float, *, last: bool, adds: bool, blunt: bool
    ) -> None:
        """The next round's efforts."""
        before = self._spent
        efforts = before.raised(noise, wanted, goal, adds=adds)
        efforts = efforts.sharpened(before) if blunt else efforts
        if not self.trials.simulation.smooth:  # a rare event must show in the slopes as well
            efforts = efforts._replace(slopes=max(efforts))
        if self.precise:
            efforts = efforts.balanced(noise, wanted, before)
        elif not (last or self.rough) and self.trials.simulation.smooth:
            efforts = efforts.eased(noise, goal, self._first)
        self.efforts = efforts

    @property
    def _is_blurred(self) -> bool:
        """Whether the slopes' noise is roughness, which no effort lowers."""
        return self.rough and self.efforts.slopes > ample(self.trials)

    def _is_adrift(self) -> bool:
        """Whether rough statistics are far from the data, with slopes that no effort would mend.

        Their steps then never grow short, so the descent ends when they stop paying.
        """
        if not (self.rough and self.temper > _GROSS):
            return False
        return self.efforts.slopes > max(ample(self.trials) / self.temper, 4 * self._first.slopes)

    def _aim(self, linear: Linear) -> tuple[bool, float, float]:
        """Whether it is to be precise, the noise that it may have, and the step that ends it."""
        # A model that plainly does not fit gets no errors, so it needs no precision either.
        left, data = float(linear.left.square().sum()) * self.temper, self.trials.data
        precise = self.exact and self._surely(left) < _GROSS * (len(data.value) + 8)
        wanted, near = (NOISE, _NEAR) if precise else (_SEARCH_NOISE, _SEARCH_NEAR)
        if self.rough:  # no effort lowers that part of the noise, and no step finds its way in it
            moves = linear.moved_by(self.roughness.root) * self.temper**-0.5
            roughness = linear.share(moves.T @ moves)
            near = max(near, roughness / 2)
            if self._is_blurred:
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
            moved = float((move / self.space.sizes(self.u)).abs().max())
            if (value := self._value(self.u + move, self.value.ends)) is not None:
                u, value = self._corrected(self.u + move, value, linear, found, moved)
                then, more = self._objective(u, value)
                # Paths that split between two regimes spread widely, which must not excuse them.
                doubt = _SURE * (variance + min(more, 4 * variance)) ** 0.5
                doubt += min(0.1, self.noise**2) * 3 * len(step) + 0.1
                trusted = self.rough and self.temper <= _GROSS and float(step.abs().max()) <= 1
                if trusted or now - then >= gain / 5 - doubt:
                    if trusted or now - then > gain / 2 - doubt:
                        self.radius = min(_LARGEST_RADIUS, max(self.radius, 2 * moved))
                    self.u, self.value = u, value
                    if linear.deviations(step) > _BEYOND or not self.exact:
                        self.bumps.reach = self.bumps.reach.grown(moved)
                    self.log.path.append(self.u)
                    return True
            self.log.rejected += 1
            self.radius = moved / 3
        return False

    def _corrected(
        self, u: Tensor, value: Value, first: Linear, found: Effects, radius: float
    ) -> tuple[Tensor, Value]:
        """More steps on the same slopes, while they pay. They lead back into a bent valley."""
        for _ in range(0 if self.rough else _CORRECTIONS):
            linear = self._linear(u, value, axes := first.axes, found, first.exact, first.faint)
            now, variance = self._objective(u, value)
            gain = linear.gain(step := linear.step(radius))
            if gain < _SURE * variance**0.5 + len(step) * max(_NEAR, self.noise) ** 2:
                break
            other = self._value(u + axes @ step, self.value.ends)
            if other is None or now - self._objective(u + axes @ step, other)[0] < gain / 5:
                break
            u, value = u + axes @ step, other
        return u, value

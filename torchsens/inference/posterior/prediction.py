"""What a fit can still say while its model is at hand: new draws, and predictions."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.inference.posterior.posterior import Posterior
from torchsens.inference.records.record import Record
from torchsens.inference.setting import Setting
from torchsens.inference.simulation.laboratory import Laboratory
from torchsens.inference.simulation.simulator import Trial
from torchsens.inference.summaries.data import Data, Protocol
from torchsens.model import NOTHING
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.call import working
from torchsens.sampling.call.policy import Policy
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.memory import check_room
from torchsens.sampling.simulation import Simulation

_REDRAWS = 8  # for paths that fail, as at a draw outside the model's domain


class _Unrecorded(Data):
    def __init__(self, trial: Trial, like: Protocol) -> None:
        self.trial, self.like = trial, like

    def protocol(self, plan: Simulation) -> Protocol:
        noise = self.like.stated_noise
        usual = None if noise is None else noise.where(noise > 0, torch.nan).nanmedian(0).values
        usual = None if usual is None else usual.nan_to_num(0)
        return Protocol([self.trial], self.like.summariser, usual, torch.ones(1, 1).bool())

    @property
    def conditions(self) -> list[dict[str, Any]]:
        return [self.trial.given or {}]


class Predictor:
    def __init__(self, setting: Setting, arguments: Arguments, posterior: Posterior) -> None:
        self.setting, self.posterior, self.lab = setting, posterior, posterior.linear.lab
        alone: dict[str, Any] = dict.fromkeys(["writer", "group", "checkpoint", "max_seconds"])
        self.arguments = replace(arguments, **alone)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, entries), with NaN for an entry that is free."""
        return self._draws(count, generator).masked_fill(self.posterior.is_free, torch.nan)

    def _draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        with torch.device("cpu"):
            return self.posterior.draws(count, generator)

    def predict(self, times: Any, count: int, x0: Any, given: Any, seed: int | None) -> Tensor:
        setting, fitted = self.setting, self.lab
        if x0 is None and not fitted.plan.problem.model.averaged:
            x0 = setting.x0
        with working("predict", replace(self.arguments, seed=seed)) as call:
            record = setting.started(Record(torch.zeros(len(times)), times, x0=x0, given=given))
            problem, _, placement = setting.examined(call, setting.horizon([record]), [record])
            check_room(len(times) * count * fitted.simulator().instrument.columns, problem.zero)
            call.begin(problem, NOTHING, Policy())
            is_fitted = setting.fits_start and record.x0 is setting.x0
            trial = Trial(record.times, record.x0, record.given, start_is_fitted=is_fitted)
            values = self.posterior.values[: fitted.entries]
            lab = Laboratory(call, _Unrecorded(trial, fitted.protocol), placement, values)
            lab.refinements = max(lab.refinements, fitted.doublings)
            generator = torch.Generator().manual_seed(call.run.stream(Key("draws")) % 2**63)
            paths = lab.recorded(self._draws(count, generator), "predictions")
            for again in range(_REDRAWS):
                if not (failed := ~paths.isfinite().flatten(1).all(1)).any():
                    return paths.transpose(0, 1).contiguous()
                paths[failed] = lab.recorded(self._draws(int(failed.sum()), generator), f"{again}")
            raise DivergenceError("paths in a batch blew up, at most draws of the parameters")

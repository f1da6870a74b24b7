"""New draws and predictions from a fit, which need its model to be at hand."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.inference.posterior.posterior import Posterior
from torchsens.inference.records.record import Record
from torchsens.inference.setting import Setting
from torchsens.inference.simulation.laboratory import Laboratory
from torchsens.inference.simulation.planning import problem_at
from torchsens.inference.simulation.simulator import Trial
from torchsens.inference.summaries.data import Data, Protocol
from torchsens.model import NOTHING
from torchsens.model.delay_model import counts_of
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.call import open_call
from torchsens.sampling.call.policy import Policy
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.memory import check_output_fits
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.delays import first_counts, resized_call

_REDRAWS = 8  # for paths that fail, as at a draw outside the model's domain


class _PredictionData(Data):
    """Stands in for data at the times to predict, with the fitted records' median noise."""

    def __init__(self, trial: Trial, like: Protocol) -> None:
        self.trial, self.like = trial, like

    def protocol(self, plan: Simulation) -> Protocol:
        noise = self.like.stated_noise
        median = None if noise is None else noise.where(noise > 0, torch.nan).nanmedian(0).values
        median = None if median is None else median.nan_to_num(0)
        return Protocol([self.trial], self.like.summariser, median, torch.ones(1, 1).bool())

    @property
    def conditions(self) -> list[dict[str, Any]]:
        return [self.trial.given or {}]


class Predictor:
    """What `Fit.sample` and `Fit.predict` call."""

    def __init__(self, setting: Setting, arguments: Arguments, posterior: Posterior) -> None:
        self.setting, self.posterior, self.lab = setting, posterior, posterior.linear.lab
        cleared: dict[str, Any] = dict.fromkeys(["writer", "group", "checkpoint", "max_seconds"])
        self.arguments = replace(arguments, **cleared)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, entries), with NaN for an entry that is free."""
        return self._draws(count, generator).masked_fill(self.posterior.is_free, torch.nan)

    def _draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        with torch.device("cpu"):
            return self.posterior.draws(count, generator)

    def predict(self, times: Any, count: int, x0: Any, given: Any, seed: int | None) -> Tensor:
        """(times, count, columns): what the instrument would record, at one draw for each path."""
        setting, fitted_lab = self.setting, self.lab
        if x0 is None and not fitted_lab.plan.problem.model.averaged:
            x0 = setting.x0
        with open_call("predict", replace(self.arguments, seed=seed)) as call:
            record = setting.started(Record(torch.zeros(len(times)), times, x0=x0, given=given))
            problem, _, placement = setting.examined(call, setting.horizon([record]), [record])
            check_output_fits(
                len(times) * count * fitted_lab.simulator().instrument.columns, problem.zero
            )
            call.begin(problem, NOTHING, Policy())
            is_fitted = setting.fits_start and record.x0 is setting.x0
            trial = Trial(record.times, record.x0, record.given, start_is_fitted=is_fitted)
            values = self.posterior.values[: fitted_lab.entries]
            if counts := counts_of(fitted_lab.plan.problem):
                held = placement.held(record.given)
                at_fit = partial(problem_at, placement=placement, values=values, held=held)
                call = resized_call(call, list(map(max, counts, first_counts(call, at_fit))))
            lab = Laboratory(call, _PredictionData(trial, fitted_lab.protocol), placement, values)
            lab.refinements = max(lab.refinements, fitted_lab.doublings)
            generator = torch.Generator().manual_seed(call.run.stream(Key("draws")) % 2**63)
            paths = lab.recorded(self._draws(count, generator), "predictions")
            for attempt in itertools.count():
                if not (failed := ~paths.isfinite().flatten(1).all(1)).any():
                    break
                if attempt == _REDRAWS:
                    raise DivergenceError(
                        "paths in a batch blew up, at most draws of the parameters"
                    )
                draws = self._draws(int(failed.sum()), generator)
                paths[failed] = lab.recorded(draws, f"{attempt}")
            return paths.transpose(0, 1).contiguous()

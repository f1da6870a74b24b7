"""The default calls on a case, each turned into a judged record."""

import math
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchsens
from experiments.solvable import judge
from experiments.solvable.cases import Case
from experiments.solvable.chance import Chance
from experiments.solvable.changes import CHANGES, change
from experiments.solvable.exact import Exact, solve, table
from experiments.solvable.families import RARE_WELL
from experiments.solvable.judge import Outcome
from experiments.solvable.models import Model

Record = dict[str, Any]
Call = Callable[[Model, float, Exact, Tensor], Outcome]

# Far above the usual cost of a call, so that a busy machine does not run out of time.
MAX_SECONDS = 20
# `tol` is this share of the gradient. A gradient far below the statistic's spread or its terms
# would be expensive to resolve, so it counts as at least the given shares of them.
ACCURACY, LEAST_OF_SPREAD, LEAST_OF_TERMS = 0.03, 0.5, 0.2
# These resolve a gradient as large as the spread to 2 or 3%. A long path is worth about eight.
PATHS, LONG_PATHS = 2048, 256
# `expectation` states no error, so it is repeated with other seeds for its spread: a few times,
# and more if it still looks off, so that no call is blamed for a spread that came out small.
REPEATS = (4, 24)
STATE_ERRORS = ("sensitivity", "stationary", "mlmc")
LONG_RUNS = ("stationary", "expectation, long run")


def schedule(case: Case) -> list[tuple[str, str]]:
    """The name and the stage of each call, in order."""
    system, finite = case.system, case.system.known_at_finite_T
    levels = finite and not system.dt and all(stated.name == "histogram" for stated in case.stated)
    levels = levels and not system.delay
    names = ["sensitivity"] * finite + ["stationary"] * system.settles + ["mlmc"] * levels
    trained = ["expectation, finite T"] * finite + ["expectation, long run"] * system.settles
    staged = [(name, stage) for name in trained for stage in CHANGES]
    return [(name, "") for name in names] + staged


def blank(case: Case, place: int) -> Record:
    name, stage = schedule(case)[place]
    return {
        "seed": case.seed,
        "family": case.family.name,
        "call": name,
        "stage": stage,
        "traits": case.description,
    }


def run(case: Case, device: str = "cpu") -> Iterator[Record]:
    """Make each call of the schedule, all on one model object."""
    model, chance = Model(case, device), Chance(f"changes {case.seed}")
    for place, (name, stage) in enumerate(schedule(case)):
        record, T = blank(case, place), math.inf if name in LONG_RUNS else case.T
        if stage:
            record["new_start"] = change(model, chance, stage, T)
            yield record | _judged(model, _expectation, T, name)
        else:
            yield record | _judged(model, partial(_estimate, name), T, name)


def _judged(model: Model, call: Call, T: float, name: str) -> Record:
    exact = solve(model, T)
    allowed = judge.rounding(model.case, exact)
    if name not in STATE_ERRORS:
        allowed = allowed + judge.promised_bias(model.case, exact)
    began, cpu = time.perf_counter(), time.process_time()
    try:
        outcome = call(model, T, exact, allowed)
    except Exception as error:
        record = {
            "verdict": judge.verdict_on_error(error),
            "error": f"{type(error).__name__}: {error}",
            "traceback": traceback.format_exc(),
        }
    else:
        record = _numbers(model, outcome, exact, allowed)
        if name in STATE_ERRORS and record["verdict"] in (judge.RIGHT, judge.WRONG):
            record["within_two"] = judge.within_two_errors(outcome, exact, allowed)
    return record | {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}


def _numbers(model: Model, outcome: Outcome, exact: Exact, allowed: Tensor) -> Record:
    columns = ["value"]
    for name, parameter in model.parameters().items():
        columns += [f"{name}[{i}]" for i in range(len(parameter))] if parameter.ndim else [name]
    stated = [
        f"{statistic.name}[{n}]" for statistic in model.case.stated for n in range(statistic.size)
    ]
    labels = stated or [statistic.name for statistic in model.case.statistics]
    names = [f"{label}: {column}" for label in labels for column in columns]
    fields = {
        "got": outcome.numbers,
        "error": outcome.errors,
        "exact": judge.target(outcome, exact),
        "allowed": allowed,
        "off": judge.is_off(outcome, exact, allowed),
    }
    rows = zip(names, *(field.flatten().tolist() for field in fields.values()))
    return {
        "verdict": judge.verdict(outcome, exact, allowed),
        "entries": [dict(zip(["name", *fields], row)) for row in rows],
        "converged": outcome.converged,
        "warnings": outcome.warnings,
        "settings": outcome.settings,
    }


def _hearing(call: Callable[[], Any]) -> tuple[Any, list[str]]:
    """The call's result, and its warnings of the class `TrustWarning`."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = call()
    return result, [str(w.message) for w in heard if issubclass(w.category, torchsens.TrustWarning)]


def _period(model: Model, T: float) -> dict[str, float | None]:
    return {"period": model.case.system.period} if math.isinf(T) else {}


def _estimate(name: str, model: Model, T: float, exact: Exact, allowed: Tensor) -> Outcome:
    floor = torch.maximum(LEAST_OF_SPREAD * exact.spread, LEAST_OF_TERMS * exact.terms)
    sizes = torch.maximum(exact.answer.abs(), floor + judge.LEAST_TERMS * exact.units)
    asked = {"tol": ACCURACY * float(sizes[:, 1:].max())}
    if name == "sensitivity" and model.case.seed % 2:
        asked = {"paths": PATHS}
    options = asked | (_period(model, T) or {"T": T}) | {"max_seconds": MAX_SECONDS}
    call = partial(getattr(torchsens, name), model.sde, model.asked, model.x0, **options)
    estimate, heard = _hearing(partial(call, seed=model.case.seed, progress=False))
    names = model.parameters()
    return Outcome(
        table(estimate.value, [estimate.grad[key] for key in names]),
        table(estimate.value_stderr, [estimate.grad_stderr[key] for key in names]),
        estimate.converged,
        heard,
        estimate.to_dict()["settings"] | asked | {"backend": estimate.backend},
    )


def _expectation(model: Model, T: float, exact: Exact, allowed: Tensor) -> Outcome:
    parameters = list(model.parameters().values())
    # A path stays long in one well, so a long one is worth little more than a short one there.
    paths = LONG_PATHS if math.isinf(T) and model.case.family is not RARE_WELL else PATHS
    # The present answer tells the stages apart, so that each has seeds of its own.
    seeds = Chance(f"{model.case.seed} {float(exact.answer[0, 0]):.6g}")

    def once() -> Tensor:
        options = _period(model, T) | {"seed": seeds.getrandbits(31), "progress": False}
        mean = torchsens.expectation(model.sde, model.asked, model.x0, T, paths=paths, **options)
        mean = torch.cat([part.flatten() for part in mean.values()]) if model.case.stated else mean
        slopes = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
        return torch.cat(
            [table(entry, list(slopes(entry, parameters))) for entry in mean.reshape(-1)]
        )

    numbers, heard = _hearing(once)
    outcome, repeats = Outcome(numbers, torch.zeros_like(numbers), warnings=heard), []
    for count in REPEATS:
        if not judge.is_off(outcome, exact, allowed).any():
            break
        repeats += [_hearing(once)[0] for _ in range(count)]
        outcome.errors = torch.stack(repeats).std(0)
    outcome.settings = {"paths": paths, "repeats": len(repeats)}
    return outcome

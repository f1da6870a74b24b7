"""A call beside the other threads of a program."""

import functools
import random
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from torch.distributions import Gamma

from tests.helpers import first, problem_of
from torchsens import SDE, Euler, Map, expectation, sensitivity, simulate
from torchsens.model.noise.private_generators import PrivateDraws
from torchsens.models import OrnsteinUhlenbeck
from torchsens.process.warning_filters import ignoring_warnings

QUICK = {"paths": 64, "seed": 0, "backend": "torch"}


def trained(rate):
    model = OrnsteinUhlenbeck(rate)
    mean = expectation(model, first, [1.0], 1.0, stepper=Euler(0.5), check=False, **QUICK)
    mean.backward()
    return mean.item(), model.rate.grad.item()


def test_calls_and_backward_passes_in_threads_give_what_they_give_alone():
    rates = [0.5, 1.0, 1.5] * 2
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(trained, rates))
    assert together == list(map(trained, rates))


def test_a_call_within_a_users_function_goes_ahead():
    @functools.cache
    def factor():
        return simulate(Map(lambda x: x / 2, 0), [1.0], [1], check=False, **QUICK).mean().item()

    assert simulate(Map(lambda x: x * factor(), 0), [4.0], [2], **QUICK).mean() == 1


@contextmanager
def drawing_meanwhile(draw):
    drawn, stop = [], threading.Event()

    def work():
        while not stop.is_set():
            drawn.append(draw())
            time.sleep(1e-4)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield drawn
    finally:
        stop.set()
        thread.join()


def test_another_threads_draws_are_neither_repeated_nor_blamed_nor_used():
    held = torch.Generator().manual_seed(1)

    def step(x):
        return x / 2 + torch.randn_like(x) + torch.randn(x.shape, generator=held)

    def run():
        found = sensitivity(Map(step, 0), first, Gamma(torch.ones(1), 1.0), 2, **QUICK)
        assert found.settings["check"].startswith("passed")
        return found.value.item()

    def draw():
        np.random.default_rng()
        tensors = torch.rand(()), torch.rand((), generator=held)
        return random.random(), np.random.rand(), *map(float, tensors)

    def restart():
        for seed in (random.seed, np.random.seed, torch.manual_seed, held.manual_seed):
            seed(5)

    restart()
    with drawing_meanwhile(draw) as drawn:
        beside = run()
    restart()
    assert drawn == [draw() for _ in drawn]
    assert beside == run()


def test_a_model_that_draws_is_refused_while_another_thread_draws_too():
    sde = SDE(lambda x: -x + 1e-12 * np.random.rand(), 1.0)
    with drawing_meanwhile(np.random.rand), pytest.raises(ValueError, match="is random"):
        sensitivity(sde, first, [1.0], 1.0, **QUICK)


@pytest.mark.parametrize("generator", [torch.default_generator, torch.Generator()])
def test_a_step_may_seed_a_generator_to_the_state_that_it_has_already(generator):
    def constant():
        with torch.random.fork_rng():
            return torch.randn(1, generator=generator.manual_seed(0))

    truth = constant()
    generator.manual_seed(0)
    assert (simulate(Map(lambda x: x + constant(), 0), [0.0], [1], **QUICK) == truth).all()


def test_no_trace_is_made_of_a_draw_that_follows_a_seed():
    def step(x):
        with torch.random.fork_rng():
            torch.manual_seed(1)
            return x[:, torch.randperm(2)]

    assert problem_of(Map(step, 0), first, torch.ones(2)).f.recording.python_read


def test_private_draws_are_those_that_the_seed_gives():
    def draws():
        x = torch.ones(20)
        made = torch.randn(20), torch.rand_like(x), torch.randperm(20), torch.randint(3, 9, (20,))
        return [*made, torch.poisson(x), torch.dropout(x, 0.5, True), Gamma(x, 1.0).rsample()]

    before = torch.get_rng_state()
    with PrivateDraws(seed=7):
        private = draws()
    assert torch.equal(before, torch.get_rng_state())
    torch.manual_seed(7)
    assert all(map(torch.equal, private, draws()))


def test_warnings_are_ignored_in_one_thread_and_for_a_while():
    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        overlapping = warnings.catch_warnings()  # as another thread might enter and leave it
        with ignoring_warnings():
            warnings.warn("ours", stacklevel=1)
            pool.submit(warnings.warn, "theirs").result()
            overlapping.__enter__()
        warnings.warn("meanwhile", stacklevel=1)
        overlapping.__exit__()
        warnings.warn("later", stacklevel=1)
    assert [str(each.message) for each in shown] == ["theirs", "meanwhile", "later"]

"""The estimator as a JAX scan, and through diffrax."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from experiments.benchmarks import averages
from experiments.benchmarks.problems import DT, PROBLEMS, SPRING, WEIGHTS, slopes, step, summary


class Noise(diffrax.AbstractTerm):
    """The noise as a product, which spares diffrax a dense matrix."""

    path: Any
    sigma: float

    def vf(self, t: Any, state: Any, args: Any) -> Any:
        return state

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.path.evaluate(t0, t1, **kwargs)

    def prod(self, state: Any, increment: Any) -> Any:
        return self.sigma * increment, jnp.zeros_like(increment), (state[1] * increment).sum(0)


def runner(name: str, kind: str) -> Callable[[int], tuple[float, float]]:
    x0, sigma, steps = PROBLEMS[name]

    def scan(state: Any, key: Any) -> Any:
        def turn(state: Any, key: Any) -> Any:
            return step(
                name, jnp, WEIGHTS, state, DT**0.5 * jax.random.normal(key, state[0].shape)
            ), None

        return jax.lax.scan(turn, state, jax.random.split(key, steps))[0]

    def drift(t: Any, state: Any, args: Any) -> Any:
        f, df = slopes(name, jnp, WEIGHTS, *state[:2])
        return f, df - SPRING * state[1], jnp.zeros_like(state[2])

    def solve(state: Any, key: Any) -> Any:
        path = diffrax.UnsafeBrownianPath(state[0].shape, key)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), Noise(path, sigma))
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1}
        solution = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0.0, steps * DT, DT, state, **options
        )
        return [part[0] for part in solution.ys]

    compiled = jax.jit(solve if kind == "diffrax" else scan)

    def run(paths: int) -> tuple[float, float]:
        x = jnp.tile(x0[:, None], paths)
        x, y, weight = compiled((x, jnp.zeros_like(x), jnp.zeros(paths)), jax.random.key(0))
        return summary(name, x[2], y[2], weight)

    return run


def averager(name: str, kind: str) -> Callable[[int, int], averages.Slopes]:
    average = averages.AVERAGES[name]

    @jax.jit
    def simulate(starts: Any, shifts: Any, seed: int) -> Any:
        def turn(number: Any, state: Any) -> Any:
            key = jax.random.fold_in(jax.random.key(seed), number)
            x, value = averages.step(
                average, jnp, state[0], shifts, lambda: jax.random.normal(key, starts.shape)
            )
            return x, state[1] + value * (number >= average.burn_in)

        state = starts, jnp.zeros_like(starts[0])
        return jax.lax.fori_loop(0, average.burn_in + average.kept, turn, state)[1] / average.kept

    return averages.by_differences(average, simulate)

"""Recover ρ and β of Lorenz's ODE from three long-time statistics, starting 20% off.

Gauss-Newton steps on the Jacobians of `stationary` stand beside ensemble Kalman inversion (EKI),
which needs no gradients, and gets the same number of path-steps.
"""

import time

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchsens
from experiments.common import Experiment, main

TRUTH, START = torch.tensor([28.0, 8 / 3]), torch.tensor([1.2, 0.8])
ROUNDS, MEMBERS, DT = 6, 32, 0.025

History = list[tuple[float, Tensor]]  # path-steps so far, and the parameters over their true values


def statistics(state: Tensor) -> Tensor:
    """Each is of order one."""
    x, y, z = state.unbind(-1)
    return torch.stack([z / 25, x * x / 60, y * y / 80], -1)


def measure(experiment: Experiment, values: Tensor, **options: object) -> torchsens.Estimate:
    model = experiment.lorenz(rho=float(values[0]), beta=float(values[1]), sigma=0.0)
    return torchsens.stationary(model, statistics, model.x0, **options)


def gauss_newton(experiment: Experiment, data: Tensor) -> History:
    values, history = TRUTH * START, [(0.0, START)]
    for _ in range(experiment.pick(1, ROUNDS)):
        estimate = measure(experiment, values, wrt=["rho", "beta"], tol=0.05)
        jacobian = torch.stack(list(estimate.grad.values()), -1).cpu()
        values = values + torch.linalg.lstsq(jacobian, data - estimate.value.cpu()).solution
        history.append((history[-1][0] + estimate.steps, values / TRUTH))
    return history


def averages(members: Tensor, x: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Each member's statistics from its paths `x`, (members, paths, 3), and where they end."""
    rho, beta = members.to(x).T[..., None]

    def drift(state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (rho - z) - y, x * y - beta * z], -1)

    total, lead = 0.0, steps // 8
    for step in range(steps):
        x = torchsens.SplitRK4(DT).flow(lambda _, state: drift(state), 0.0, x, DT)
        total += statistics(x).mean(1) * (step >= lead)
    return (total / (steps - lead)).cpu(), x


def kalman(experiment: Experiment, data: Tensor, budget: float) -> History:
    rounds, steps = experiment.pick((1, 16), (2 * ROUNDS, 2000))
    paths = experiment.pick(2, max(2, round(budget / rounds / MEMBERS / steps)))
    members, history = TRUTH * START * (1 + 0.1 * torch.randn(MEMBERS, 2)), [(0.0, START)]
    x = experiment.lorenz().x0 + torch.randn(MEMBERS, paths, 3, device=experiment.device)
    error = 1e-3  # that the data are taken to have
    for _ in range(rounds):
        predicted, x = averages(members, x, steps)
        covariance = torch.cat([members, predicted], 1).T.double().cov()
        gain = covariance[:2, 2:] @ (covariance[2:, 2:] + error**2 * torch.eye(3)).inverse()
        members = members + (data + error * torch.randn(MEMBERS, 3) - predicted) @ gain.T.float()
        history.append((history[-1][0] + MEMBERS * paths * steps, members.mean(0) / TRUTH))
    return history


def run(experiment: Experiment) -> None:
    data = measure(experiment, TRUTH, wrt=[], tol=experiment.pick(1.0, 5e-5)).value.cpu()
    figure, axes = experiment.figure(1, 1)
    numbers, budget = {}, 0.0
    for name in ("torchsens, Gauss-Newton", "ensemble Kalman inversion"):
        began = time.monotonic()
        history = kalman(experiment, data, budget) if budget else gauss_newton(experiment, data)
        (budget, last), errors = history[-1], [float((r - 1).abs().max()) for _, r in history]
        axes.semilogy([steps for steps, _ in history], errors, marker="o", label=name)
        with SummaryWriter(str(experiment.log(name))) as writer:
            for (steps, _), error in zip(history, errors):
                writer.add_scalar("largest relative error", error, int(steps))
        cost = f"{budget:.2g} path-steps; {time.monotonic() - began:.0f} s"
        numbers[name] = f"rho {last[0] - 1:+.2%}, beta {last[1] - 1:+.2%}; {cost}"
    axes.set(xlabel="path-steps", ylabel="largest relative error of ρ and β")
    experiment.save(figure, numbers)


if __name__ == "__main__":
    main(run, "calibrate_ode", __doc__)

"""Slopes of two fields by plain loops, which are told a good bump, step and burn-in."""

import math

import torch
from torch import Tensor, nn

from experiments.benchmarks.averages import Slopes

fft = torch.fft
SIGMA = 0.2  # of Kuramoto-Sivashinsky


def _slope(averages: Tensor, bump: float) -> Slopes:
    plus, minus = averages.view(2, -1)
    slopes = (plus - minus) / (2 * bump)
    return float(slopes.mean()), float(slopes.std()) / len(slopes) ** 0.5


def _phis(z: Tensor) -> list[Tensor]:
    """exp z, and the first three φ functions: the top row of one matrix exponential."""
    blocks = torch.diag(z.new_ones(3), 1).repeat(*z.shape, 1, 1)
    blocks[..., 0, 0] = z
    return list(blocks.matrix_exp()[..., 0, :].float().unbind(-1))


def sivashinsky(
    points: int, length: float, pairs: int = 48, h: float = 0.25, bump: float = 0.08
) -> Slopes:
    """Of mean u² by the viscosity. The state stays in Fourier space, under exponential steps."""
    k = 2 * math.pi * fft.rfftfreq(points, length / points, dtype=torch.float64)
    viscosity = 1 + bump * k.new_tensor([1, -1])[:, None, None]
    z = h * (k**2 - viscosity * k**4 - 0.1 * (k == 0))
    (e, p1, p2, p3), (root, q, *_) = _phis(z), _phis(z / 2)
    q, kick = h / 2 * q, SIGMA * (h * _phis(2 * z)[1]).sqrt()
    wa, wb, wd = h * (p1 - 3 * p2 + 4 * p3), h * (2 * p2 - 4 * p3), h * (4 * p3 - p2)
    gradient, shape = (-0.5j * k * (k < k.max())).cfloat(), (2, pairs, points)

    def advection(modes: Tensor) -> Tensor:
        return gradient * fft.rfft(fft.irfft(modes) ** 2)

    modes, seen = fft.rfft(0.5 * torch.randn(shape)), []
    for time in range(-60, 700):
        for _ in range(round(1 / h)):
            a, carried = advection(modes), root * modes
            b = advection(halfway := carried + q * a)
            c = advection(carried + q * b)
            d = advection(root * halfway + q * (2 * c - a))
            modes = e * modes + wa * a + wb * (b + c) + wd * d + kick * fft.rfft(torch.randn(shape))
        seen += [fft.irfft(modes).square().mean(-1)] * (time >= 0)
    return _slope(torch.stack(seen).mean(0), bump)


class Kolmogorov(nn.Module):
    """A step of a forced flow's vorticity spectrum: Heun's advection, Crank-Nicolson's damping."""

    side, dt = 16, 0.05

    def __init__(self) -> None:
        super().__init__()
        self.drag, waves = nn.Parameter(torch.tensor(0.1)), fft.fftfreq(self.side, 1 / self.side)
        kx, ky = torch.meshgrid(waves, waves[: self.side // 2 + 1].abs(), indexing="ij")
        self.squares, self.kept = kx * kx + ky * ky, (kx.abs().maximum(ky) <= 5).float()
        stream = 1 / self.squares.where(self.squares > 0, math.inf)
        self.derivatives = 1j * torch.stack([ky * stream, -kx * stream, kx, ky])
        self.forcing = 0.75 * self.side**2 * ((kx == 0) & (ky == 4)).cfloat()

    def start(self, *paths: int) -> Tensor:
        return self.kept * fft.rfft2(torch.randn(*paths, self.side, self.side))

    def _tendency(self, spectrum: Tensor) -> Tensor:
        u, v, by_x, by_y = fft.irfft2(self.derivatives * spectrum[:, None]).unbind(1)
        return self.forcing - self.kept * fft.rfft2(u * by_x + v * by_y)

    def forward(self, spectrum: Tensor) -> Tensor:
        damping = self.dt / 2 * (self.drag + 0.002 * self.squares)
        carried, early = (1 - damping) * spectrum, self._tendency(spectrum)
        late = self._tendency((carried + self.dt * early) / (1 + damping))
        return (carried + self.dt / 2 * (early + late)) / (1 + damping)


def enstrophy(spectrum: Tensor) -> Tensor:
    return fft.irfft2(spectrum).square().mean((1, 2))


@torch.no_grad()
def kolmogorov(pairs: int = 64, bump: float = 0.02) -> Slopes:
    """Of the enstrophy by the drag."""
    averages = []
    for side in (bump, -bump):
        flow, seen = Kolmogorov(), []
        spectrum = flow.start(pairs)
        flow.drag += side
        for look in range(-100, 600):
            for _ in range(10):
                spectrum = flow(spectrum)
            seen += [enstrophy(spectrum)] * (look >= 0)
        averages.append(torch.stack(seen).mean(0))
    return _slope(torch.stack(averages), bump)

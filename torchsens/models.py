"""Stock models. Each is a torchsde model, and calling it gives its drift.

Every coefficient, `sigma` included, is an `nn.Parameter` under its plain name. `model.x0` is a
usual starting point.
"""

import torch
from torch import Tensor, nn

from torchsens.errors import whole
from torchsens.noise_levels import Sigma, as_sigma
from torchsens.sde import AdditiveNoise
from torchsens.utils.arrays import as_tensor

__all__ = ["DoubleWell", "Lorenz63", "Lorenz96", "OrnsteinUhlenbeck", "Rossler"]


def _parameter(value: Sigma) -> nn.Parameter:
    return nn.Parameter(as_tensor(value, dtype=torch.get_default_dtype()).detach().clone())


class _StockModel(AdditiveNoise):
    def __init__(self, sigma: Sigma, x0: list[float], **coefficients: Sigma) -> None:
        super().__init__()
        for name, value in coefficients.items():
            setattr(self, name, _parameter(value))
        self.sigma = _parameter(as_sigma(sigma))
        self._x0 = x0

    @property
    def x0(self) -> Tensor:
        return self.sigma.new_tensor(self._x0)


class OrnsteinUhlenbeck(_StockModel):
    """dX = rate (mean − X) dt + sigma dW, in any dimension.

    X relaxes toward `mean` at `rate`, under noise of size `sigma`. Each may be a vector.
    """

    rate: Tensor
    mean: Tensor

    def __init__(self, rate: Sigma = 1.0, mean: Sigma = 0.0, sigma: Sigma = 1.0) -> None:
        super().__init__(sigma, [1.0], rate=rate, mean=mean)

    def forward(self, state: Tensor) -> Tensor:
        return self.rate * (self.mean - state)


class DoubleWell(_StockModel):
    """dX = (a X − b X³ + tilt) dt + sigma dW, with wells near ±√(a / b).

    `a` raises the barrier and `b` steepens the walls. `tilt` favours the right well, and noise of
    size `sigma` carries paths between the two.
    """

    a: Tensor
    b: Tensor
    tilt: Tensor

    def __init__(
        self, a: float = 1.0, b: float = 1.0, tilt: float = 0.0, sigma: Sigma = 1.0
    ) -> None:
        super().__init__(sigma, [1.0], a=a, b=b, tilt=tilt)

    def forward(self, state: Tensor) -> Tensor:
        return self.a * state - self.b * state**3 + self.tilt


class Lorenz63(_StockModel):
    """Lorenz's convection model. `sigma` is the noise; his own σ is `prandtl`.

    Its drift is (prandtl (y − x), x (rho − z) − y, x y − beta z). `rho` is the heating, and
    `beta` is set by the shape of the convection rolls.
    """

    prandtl: Tensor
    rho: Tensor
    beta: Tensor

    def __init__(
        self, prandtl: float = 10.0, rho: float = 28.0, beta: float = 8 / 3, sigma: Sigma = 6.0
    ) -> None:
        super().__init__(sigma, [-2.4, -3.7, 14.98], prandtl=prandtl, rho=rho, beta=beta)

    def forward(self, state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        rates = self.prandtl * (y - x), x * (self.rho - z) - y, x * y - self.beta * z
        return torch.stack(rates, -1)


class Lorenz96(_StockModel):
    """Lorenz's ring of `sites`. `forcing` is one number, or one for each site.

    dX_i = ((X_{i+1} − X_{i−2}) X_{i−1} − X_i + forcing) dt + sigma dW_i, so a `sigma` of 0
    gives his ODE.
    """

    forcing: Tensor

    def __init__(self, sites: int = 40, forcing: Sigma = 8.0, sigma: Sigma = 1.0) -> None:
        sites = whole("sites", sites, 4)
        super().__init__(sigma, [8.01] + [8.0] * (sites - 1), forcing=forcing)
        self.sites = sites
        if self.forcing.shape not in ((), (sites,)):
            raise ValueError(f"forcing must be one number or {sites}, got {self.forcing.numel()}")

    def forward(self, state: Tensor) -> Tensor:
        if state.shape[-1] != self.sites:
            raise ValueError(f"the model has {self.sites} sites, the state {state.shape[-1]}")
        advection = (state.roll(-1, -1) - state.roll(2, -1)) * state.roll(1, -1)
        return advection - state + self.forcing


class Rossler(_StockModel):
    """Rössler's attractor. Paths that reach z < 0 far out escape, so keep `sigma` small.

    Its drift is (−y − z, x + a y, b + z (x − c)), with coefficients `a`, `b` and `c`.
    """

    a: Tensor
    b: Tensor
    c: Tensor

    def __init__(self, a: float = 0.2, b: float = 0.2, c: float = 5.7, sigma: Sigma = 0.01) -> None:
        super().__init__(sigma, [1.0, 1.0, 0.1], a=a, b=b, c=c)

    def forward(self, state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        return torch.stack([-y - z, x + self.a * y, self.b + z * (x - self.c)], -1)

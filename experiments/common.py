"""Options and output that the experiments share."""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchsens.models import Lorenz63


def height(state: Tensor) -> Tensor:
    return state[:, 2]


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--device", default="cpu")
    arguments.add_argument(
        "--out", type=Path, default=Path("runs"), help="for figures and TensorBoard"
    )
    arguments.add_argument(
        "--size",
        choices=["tiny", "default", "paper"],
        default="default",
        help="tiny only checks that it runs; paper uses the paper's sample sizes",
    )
    return arguments


@dataclass
class Experiment:
    name: str
    device: str
    out: Path
    size: str

    def pick(self, tiny: Any, default: Any, paper: Any = None) -> Any:
        return {"tiny": tiny, "default": default, "paper": paper or default}[self.size]

    def lorenz(self, **values: float) -> Lorenz63:
        return Lorenz63(**values).to(self.device)

    def log(self, run: str = "") -> Path:
        return self.out / self.name / run

    def figure(self, rows: int, columns: int) -> tuple[Figure, Any]:
        figure = Figure(figsize=(4.6 * columns, 3.4 * rows), layout="constrained")
        return figure, figure.subplots(rows, columns)

    def save(self, figure: Figure, numbers: dict[str, Any]) -> None:
        for axes in figure.axes:
            axes.grid(alpha=0.3)
            if axes.get_legend_handles_labels()[1]:
                axes.legend(fontsize="small")
        with SummaryWriter(str(self.log())) as writer:
            writer.add_figure(self.name, figure, close=False)
        figure.savefig(self.out / f"{self.name}.png", dpi=80)
        (self.out / f"{self.name}.json").write_text(json.dumps(numbers, indent=1))
        for name, number in numbers.items():
            print(f"  {name}: {number}", flush=True)


def main(run: Callable[[Experiment], None], name: str, description: str | None) -> None:
    torch.manual_seed(0)
    run(Experiment(name, **vars(parser(description).parse_args())))

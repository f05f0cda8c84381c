"""What the fits of the small networks share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from benchmarks.data import DATA
from benchmarks.scenes.materials import Materials
from torchsep.runtime.networks import Classifier, weights_of

Fitted = TypeVar("Fitted", bound=Classifier)


def minimise(
    loss: Callable[[], Tensor], parameters: nn.Module, n_steps: int, rate: float, decay: float
) -> None:
    optimiser = torch.optim.AdamW(parameters.parameters(), weight_decay=decay)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, n_steps)
    with torch.enable_grad():
        for _ in range(n_steps):
            optimiser.zero_grad()
            loss().backward()
            nn.utils.clip_grad_norm_(parameters.parameters(), 2)
            optimiser.step()
            schedule.step()


def classifier_fitted(
    network: Fitted, features: Tensor, loss: Callable[[Tensor], Tensor], ridge: float
) -> Fitted:
    """Fit to all the features (example, feature) at once, by a loss on their log odds."""
    network.mean, network.deviation = features.mean(0), features.std(0) + 1e-6

    def with_ridge() -> Tensor:
        squares = network.first.weight.square().sum() + network.last.weight.square().sum()
        return loss(network(features)) + ridge * squares

    minimise(with_ridge, network, 400, 0.02, 0)
    return network


def save(network: nn.Module) -> None:
    save_file(network.state_dict(), weights_of(type(network)))


@torch.no_grad()
def run(description: str | None, fit: Callable[[Materials], nn.Module]) -> None:
    """Train a network, and write it into the package."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=DATA, help="see docs/results.md")
    torch.manual_seed(0)
    save(fit(Materials(parser.parse_args().data)))

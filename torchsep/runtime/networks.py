"""Load the small networks that ship with the package. `benchmarks.fitting` trains them."""

from collections.abc import Hashable
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.functional import silu

from torchsep.runtime.devices import holds_values, sent

Network = TypeVar("Network", bound=nn.Module)


class Classifier(nn.Module):
    """One hidden layer, from features (..., feature) to log odds (...). It standardises them."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, n_features: int, width: int) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(n_features, width), nn.Linear(width, 1)
        self.register_buffer("mean", torch.zeros(n_features))
        self.register_buffer("deviation", torch.ones(n_features))

    def forward(self, features: Tensor) -> Tensor:
        scores = ((features - self.mean) / self.deviation).clamp(-5, 5)
        log_odds: Tensor = self.last(silu(self.first(scores)))
        return log_odds[..., 0]


def weights_of(kind: type[nn.Module]) -> Path:
    return Path(__file__).parents[1] / "weights" / f"{kind.__name__}.safetensors"


def trained(kind: type[Network], like: Tensor) -> Network:
    """Give a frozen network for a tensor's device and dtype. It is kept, so a graph may use it."""
    if not holds_values(like):
        with like.device:
            network = kind()
        return _frozen(network, {name: x.to(like) for name, x in network.state_dict().items()})
    load = _loaded if type(like) is Tensor else _loaded.__wrapped__  # a subclass may not last
    return cast(Network, load(cast(Hashable, kind), like.device, like.dtype))


@cache
@torch.inference_mode(False)
def _loaded(kind: type[nn.Module], device: torch.device, dtype: torch.dtype) -> nn.Module:
    with torch.device("meta"):  # so that the caller's random numbers are not drawn on
        network = kind()
    weights = {name: sent(x.to(dtype), device) for name, x in load_file(weights_of(kind)).items()}
    return _frozen(network, weights)


def _frozen(network: Network, weights: dict[str, Tensor]) -> Network:
    network.requires_grad_(False).load_state_dict(weights, assign=True)
    return network

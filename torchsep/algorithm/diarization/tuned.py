"""What `benchmarks.tuning` has fitted: two logistic regressions, and the thresholds after them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

FILE = Path(__file__).with_suffix(".json")
VALUES = json.loads(FILE.read_text())
Features = Mapping[str, Tensor]  # by name, all of one shape


@dataclass(frozen=True)
class Regression:
    bias: float
    weights: dict[str, float]

    def log_odds(self, features: Features) -> Tensor:
        values = torch.stack([features[name] for name in self.weights], -1)
        return values @ values.new_tensor(list(self.weights.values())) + self.bias

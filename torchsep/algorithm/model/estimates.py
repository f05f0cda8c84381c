"""What the estimate finds for a batch of mixtures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.dsp.stft import Grid


@dataclass(frozen=True)
class Estimate:
    """Every tensor begins with the batch. The noise, if there is any, is the last source."""

    images: Tensor  # (batch, source, channel, time)
    grid: Grid
    variances: Tensor | None = None  # (batch, source, freq, frame)
    spatial: Tensor | None = None  # packed (batch, source, channel, channel, freq, 1)
    bases: Tensor | None = None  # (batch, source, freq, basis)
    activations: Tensor | None = None  # (batch, source, basis, frame)
    picks: Tensor | None = None  # (batch, source): an index among the candidates, or -1
    scores: Tensor | None = None  # (batch, source, candidate, detection)
    costs: Tensor | None = None  # (batch, iteration)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def map(self, change: Callable[[Tensor], Tensor]) -> "Estimate":
        return replace(self, **{name: change(x) for name, x in self._tensors().items()})  # type: ignore[arg-type]

    def joined_with(self, others: Sequence["Estimate"]) -> "Estimate":
        """Append the items of other batches."""
        each = {name: [getattr(part, name) for part in (self, *others)] for name in self._tensors()}
        return replace(self, **{name: torch.cat(parts) for name, parts in each.items()})  # type: ignore[arg-type]

"""Check a caller's masks, variances or fitted model, and add them to the guide."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsep.algorithm.configuration import SeparatorConfig
from torchsep.algorithm.guide import Guide
from torchsep.arguments import checks
from torchsep.results import Model


def guided(
    guide: Guide,
    config: SeparatorConfig,
    mixture: Tensor,
    masks: Tensor | None = None,
    variances: Tensor | None = None,
    model: Model | None = None,
) -> Guide:
    """Add what the caller gave to initialise from, with the mixture's batch made flat."""
    checks.check_mixture(mixture)
    if sum(given is not None for given in (masks, variances, model)) > 1:
        raise ValueError("pass only one of masks, variances and model as the start")
    batch, dtype = mixture.shape[:-2], torch.double if mixture.itemsize > 4 else torch.float
    if (masks := variances if masks is None else masks) is not None:
        if not (isinstance(masks, Tensor) and masks.dtype == torch.bool):
            checks.check_floating("masks or variances", masks)
        _check_leading("masks or variances", masks, 2, batch, config.n_sources, "freq, frame")
        return replace(guide, masks=masks.to(mixture.device, dtype).reshape(-1, *masks.shape[-3:]))
    if model is None:
        return guide
    _check_model(model, config, mixture)
    spatial = model.spatial_covariances.detach().to(mixture.device, dtype.to_complex())
    spatial = spatial.expand(*batch, *spatial.shape[-4:]).reshape(-1, *spatial.shape[-4:])
    return replace(guide, spatial=spatial, grid=model.grid)


def _check_model(model: Model, config: SeparatorConfig, mixture: Tensor) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be the model of a Separation, found {type(model).__name__}")
    spatial, rate = model.spatial_covariances, config.sample_rate
    if (found := spatial.shape[-1]) != mixture.shape[-2]:
        raise ValueError(f"model must be fitted to {mixture.shape[-2]} channels, found {found}")
    batch = mixture.shape[:-2] if spatial.ndim > 4 else torch.Size()
    n_images = config.n_sources and config.n_sources + config.noise
    _check_leading("the model's covariances", spatial, 3, batch, n_images, "freq, channel, channel")
    if (found := model.grid.sample_rate) != rate:
        raise ValueError(f"model must be fitted at a sample rate of {rate}, found {found}")


def _check_leading(
    name: str, tensor: Tensor, n_last: int, batch: torch.Size, n_sources: int | None, last: str
) -> None:
    leading = tensor.shape[:-n_last]
    if not leading or leading != (*batch, n_sources or leading[-1]) or tensor.numel() == 0:
        wanted = ", ".join(map(str, (*batch, n_sources or "source", last)))
        raise ValueError(f"{name} must have shape ({wanted}), found {tuple(tensor.shape)}")

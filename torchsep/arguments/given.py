"""A caller's own start (masks, variances or a fitted model), checked and reshaped."""

import torch
from torch import Tensor

from torchsep.algorithm import estimate
from torchsep.algorithm.observation import Recording
from torchsep.arguments import checks
from torchsep.results import Model


def check_start(
    masks: Tensor | None,
    model: Model | None,
    batch: torch.Size,
    n_sources: int | None,
    n_channels: int,
    has_noise: bool,
) -> None:
    if masks is not None:
        if not (isinstance(masks, Tensor) and masks.dtype == torch.bool):
            checks.check_floating("masks or variances", masks)
        _check_leading("masks or variances", masks, 2, batch, n_sources, "freq, frame")
    elif model is not None:
        if not isinstance(model, Model):
            raise TypeError(
                f"model must be the model of a Separation, found {type(model).__name__}"
            )
        spatial = model.spatial_covariances
        if spatial.shape[-1] != n_channels:
            raise ValueError(
                f"model must be fitted to {n_channels} channels, found {spatial.shape[-1]}"
            )
        leading = batch if spatial.ndim > 4 else torch.Size()
        _check_leading(
            "the model's covariances",
            spatial,
            3,
            leading,
            n_sources and n_sources + has_noise,
            "freq, channel, channel",
        )


def given_start(
    masks: Tensor | None,
    model: Model | None,
    recording: Recording,
    batch: torch.Size,
    n_sources: int | None,
) -> estimate.Start:
    waveform = recording.waveform
    check_start(masks, model, batch, n_sources, waveform.shape[1], recording.has_noise)
    if masks is not None:
        return estimate.Start(masks=masks.to(waveform).reshape(-1, *masks.shape[-3:]))
    if model is None:
        return estimate.Start()
    if (found := model.grid.sample_rate) != recording.sample_rate:
        raise ValueError(
            f"model must be fitted at a sample rate of {recording.sample_rate}, found {found}"
        )
    spatial = model.spatial_covariances.detach()
    spatial = spatial.expand(*batch, *spatial.shape[-4:])
    spatial = spatial.to(waveform.device, waveform.dtype.to_complex())
    return estimate.Start(spatial=spatial.reshape(-1, *spatial.shape[-4:]), grid=model.grid)


def _check_leading(
    name: str, tensor: Tensor, n_last: int, batch: torch.Size, n_sources: int | None, last: str
) -> None:
    leading = tensor.shape[:-n_last]
    if not leading or leading != (*batch, n_sources or leading[-1]) or tensor.numel() == 0:
        wanted = ", ".join(map(str, (*batch, n_sources or "source", last)))
        raise ValueError(f"{name} must have shape ({wanted}), found {tuple(tensor.shape)}")

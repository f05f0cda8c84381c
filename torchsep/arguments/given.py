"""A caller's own start (masks, variances or a fitted model), checked and reshaped."""

import torch
from torch import Tensor

from torchsep.algorithm import pipeline
from torchsep.algorithm.observation import Recording
from torchsep.arguments import checks
from torchsep.ops import hermitian
from torchsep.results import Model


def given_start(
    masks: Tensor | None,
    model: Model | None,
    recording: Recording,
    batch: torch.Size,
    n_sources: int | None,
) -> pipeline.Start:
    waveform = recording.waveform
    if masks is not None:
        if isinstance(masks, Tensor) and masks.dtype == torch.bool:
            masks = masks.float()
        checks.check_floating("masks or variances", masks)
        _check_leading("masks or variances", masks, 2, batch, n_sources, "freq, frame")
        return pipeline.Start(masks=masks.to(waveform).reshape(-1, *masks.shape[-3:]))
    if model is None:
        return pipeline.Start()
    if not isinstance(model, Model):
        raise TypeError(f"model must be the model of a Separation, found {type(model).__name__}")
    spatial = model.spatial_covariances.detach()
    found, wanted = (
        (spatial.shape[-1], model.grid.sample_rate),
        (waveform.shape[1], recording.sample_rate),
    )
    if found != wanted:
        raise ValueError(f"model must be fitted to (channels, sample rate) {wanted}, found {found}")
    if spatial.ndim == 4:
        spatial = spatial.expand(*batch, *spatial.shape)
    _check_leading(
        "the model's covariances", spatial, 3, batch, n_sources, "freq, channel, channel"
    )
    packed = hermitian.pack(spatial).to(waveform).movedim(-3, -1).unsqueeze(-1)
    return pipeline.Start(spatial=packed.reshape(-1, *packed.shape[-5:]), grid=model.grid)


def _check_leading(
    name: str, tensor: Tensor, n_last: int, batch: torch.Size, n_sources: int | None, last: str
) -> None:
    leading = tensor.shape[:-n_last]
    if not leading or leading != (*batch, n_sources or leading[-1]) or tensor.numel() == 0:
        wanted = ", ".join(map(str, (*batch, n_sources or "source", last)))
        raise ValueError(f"{name} must have shape ({wanted}), found {tuple(tensor.shape)}")

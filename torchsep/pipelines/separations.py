"""Turn an `Estimate` into the `Separation` that a caller gets."""

from dataclasses import replace
from typing import Any

import torch

from torchsep.algorithm.configuration import SeparatorConfig
from torchsep.algorithm.model.estimates import Estimate
from torchsep.dsp import hermitian
from torchsep.dsp.tdoa import delays_of_covariances
from torchsep.results import Model, Separation
from torchsep.rig.findings import Rig
from torchsep.rig.repair import mixing_matrix


def separation_of(found: Estimate, rig: Any, config: SeparatorConfig) -> Separation:
    assert found.spatial is not None and found.variances is not None, "the model was not kept"
    spatial = hermitian.unpack(found.spatial).squeeze(-1).movedim(-1, -3)
    grid, names = found.grid, config.candidates
    n_sources = found.images.shape[-3] - config.noise
    delays = delays_of_covariances(spatial.detach(), grid.bin_width, config.settings.max_delay)
    return Separation(
        images=found.images[..., :n_sources, :, :],
        noise=found.images[..., -1, :, :] if config.noise else None,
        sample_rate=grid.sample_rate,
        delays=delays[..., :n_sources, :],
        model=Model(found.variances, spatial, found.bases, found.activations, grid),
        speakers=None if found.picks is None else _named(found.picks.tolist(), names or []),
        candidates=names,
        score_history=found.scores,
        costs=found.costs,
        rig=rig,
    )


def in_callers_channels(result: Separation, rig: Rig) -> Separation:
    """Undo the repair in the covariances and TDOAs. A channel that was left out has neither."""
    spatial, kept = result.model.spatial_covariances, list(rig.kept)
    unmixing = torch.linalg.pinv(mixing_matrix(rig, spatial.dtype)).to(spatial.device)
    delays = result.delays.new_zeros(len(result.delays), len(rig.offsets))
    offsets = delays.new_tensor(rig.offsets)[kept]
    delays[:, kept] = result.delays + offsets - offsets[0]
    model = replace(result.model, spatial_covariances=unmixing @ spatial @ unmixing.mH)
    return replace(result, delays=delays, model=model)


def _named(picks: Any, candidates: list[str]) -> Any:
    if isinstance(picks, list):
        return [_named(pick, candidates) for pick in picks]
    return None if picks < 0 else candidates[picks]

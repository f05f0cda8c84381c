"""Turn what the algorithm found into what a caller gets."""

from typing import Any

from torchsep.algorithm.estimate import Outcome
from torchsep.ops import hermitian
from torchsep.ops.tdoa import delays_of_covariances
from torchsep.results import Model, Separation


def separation_of(
    outcome: Outcome, rig: Any, candidates: list[str] | None, has_noise: bool, max_delay: float
) -> Separation:
    found, grid = outcome.by_source, outcome.grid
    spatial = hermitian.unpack(found["spatial"]).squeeze(-1).movedim(-1, -3)
    images, n_sources = found["images"], found["images"].shape[-3] - has_noise
    delays = delays_of_covariances(spatial.detach(), grid.bin_width, max_delay)
    return Separation(
        images=images[..., :n_sources, :, :],
        noise=images[..., -1, :, :] if has_noise else None,
        sample_rate=grid.sample_rate,
        delays=delays[..., :n_sources, :],
        model=Model(
            found["variances"], spatial, found.get("bases"), found.get("activations"), grid
        ),
        speakers=_names(found["picks"].tolist(), candidates or []) if "picks" in found else None,
        candidates=candidates,
        score_history=found.get("scores"),
        costs=outcome.costs,
        rig=rig,
    )


def _names(picks: Any, candidates: list[str]) -> Any:
    if isinstance(picks, list):
        return [_names(pick, candidates) for pick in picks]
    return None if picks < 0 else candidates[picks]

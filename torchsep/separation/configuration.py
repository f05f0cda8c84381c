"""What a caller gives a `Separator`, checked: its configuration, and any guide to the sources."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsep.dsp.stft import Grid
from torchsep.dsp.times import one_spelling
from torchsep.results import Model
from torchsep.runtime import checks, limits
from torchsep.runtime.checks import check_floating, check_mixture, check_values
from torchsep.runtime.compiling import Compiler
from torchsep.runtime.limits import check_integer, check_sample_rate, check_switches
from torchsep.separation.directions import Candidates
from torchsep.separation.settings import Settings


@dataclass(frozen=True)
class SeparatorConfig:
    """The arguments of a `Separator`. A new field needs a default, since saved modules lack it."""

    n_sources: int | None  # without the noise
    sample_rate: int
    settings: Settings
    preset: str = ""
    seed: int = 0
    noise: bool = False
    dereverberate: bool = False
    moving: bool | None = False  # None finds out for each clip
    repair: bool = True
    library_grid: Grid | None = None
    speakers: list[str] | None = None
    candidates: list[str] | None = None  # the speakers, or else all names in the library
    rows: list[int] | None = None  # of the speakers in the library's tensors
    compiler: Compiler | None = None

    def __post_init__(self) -> None:
        count = len(self.candidates or ())
        if count and not self.settings.voiceprints and count < (self.n_sources or 0):
            raise ValueError(
                f"the paper's detection needs a speaker for each of {self.n_sources} sources, "
                f"found {count} in the library; the other presets allow unknown ones"
            )

    def plain(self) -> dict[str, Any]:
        options = self.compiler and self.compiler.options
        return asdict(replace(self, compiler=None)) | {"compiler": options}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "SeparatorConfig":
        kinds = {"settings": Settings, "library_grid": Grid, "compiler": Compiler}
        objects = {name: kind(**plain[name]) for name, kind in kinds.items() if plain.get(name)}
        return cls(**plain | objects)


@dataclass(frozen=True)
class Guide:
    bases: Tensor | None = None  # a library's, (speaker, freq, basis)
    voiceprints: Tensor | None = None  # a library's, (speaker, frame, band)
    source_model: Callable[[Tensor], Tensor] | None = None  # in place of the NMF
    masks: Tensor | None = None  # (batch, source, freq, frame), to initialise from
    spatial: Tensor | None = None  # complex (batch, source, freq, channel, channel), to start from
    grid: Grid | None = None  # of those covariances
    searched: Candidates | None = None  # by `directions.QUICK`, if that has been done

    def of_items(self, items: slice | Tensor) -> "Guide":
        masks, spatial = (x if x is None else x[items] for x in (self.masks, self.spatial))
        searched = self.searched and self.searched.of_items(items)
        return replace(self, masks=masks, spatial=spatial, searched=searched)


def completed(
    config: SeparatorConfig, speakers: Sequence[str] | None, names: list[str] | None
) -> SeparatorConfig:
    """Check what the caller gave, and look their `speakers` up among a library's `names`."""
    check_sample_rate(config.sample_rate)
    check_switches(noise=config.noise, dereverberate=config.dereverberate)
    check_switches(moving=False if config.moving is None else config.moving, repair=config.repair)
    check_integer("seed", config.seed, -(2**63))
    check_integer("n_bases", config.settings.n_bases, 1, limits.MAX_BASES)
    if speakers is not None:
        rows = _rows(speakers, names, config.n_sources)
        config = replace(config, n_sources=len(rows), speakers=list(speakers), rows=rows)
    if config.n_sources is not None:
        check_integer("n_sources", config.n_sources, 1 if config.noise else 2, limits.MAX_SOURCES)
    rate, seed, candidates = int(config.sample_rate), int(config.seed), config.speakers or names
    return replace(config, sample_rate=rate, seed=seed, candidates=candidates)


def _rows(speakers: Sequence[str], names: list[str] | None, n_sources: int | None) -> list[int]:
    if isinstance(speakers, str) or not isinstance(speakers, Sequence):
        raise TypeError(f"speakers must be a list of names, found {speakers!r}")
    if names is None:
        raise ValueError("speakers need a library that holds them, found none")
    spelt = {one_spelling(name): name for name in names}
    speakers = [
        name if name in names else spelt.get(one_spelling(str(name)), name) for name in speakers
    ]
    if missing := [name for name in speakers if name not in names]:
        raise ValueError(f"speaker {missing[0]!r} is not in the library: {', '.join(names)}")
    if len(set(speakers)) < len(speakers):
        raise ValueError(f"speakers must all differ, found {list(speakers)}")
    if n_sources is not None and n_sources != len(speakers):
        raise ValueError(f"speakers must name all {n_sources} sources, found {len(speakers)} names")
    return [names.index(name) for name in speakers]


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
        axes = "source", "freq", "frame"
        checks.check_leading("masks or variances", masks, batch, config.n_sources, axes)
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
    axes = "source", "freq", "channel", "channel"
    checks.check_leading("the model's covariances", spatial, batch, n_images, axes)
    if (found := model.grid.sample_rate) != rate:
        raise ValueError(f"model must be fitted at a sample rate of {rate}, found {found}")


def checked_piece(piece: Tensor) -> Tensor:
    """Check one (channel, time) of a stream."""
    check_floating("each block", piece)
    if piece.ndim != 2:
        raise ValueError(f"each block must have shape (channel, time), found {tuple(piece.shape)}")
    if piece.shape[-1]:
        check_mixture(piece)
    return check_values(piece, None)


def check_separable(mixture: Tensor, config: SeparatorConfig, guide: Guide) -> None:
    """Check that what is known of the sources is enough for a batch of this shape."""
    if mixture.shape[-2] == 1 and guide.masks is None:
        if config.speakers is None:
            raise ValueError(
                "one channel holds no directions to separate by: use two or more microphones, "
                "or a library together with the names of the speakers"
            )
        if config.noise:
            raise ValueError(
                "noise=True tells noise by its direction, and needs two or more channels"
            )
    is_counting = config.n_sources is None and guide.masks is None and guide.spatial is None
    if is_counting and (count := math.prod(mixture.shape[:-2])) > 1:
        raise ValueError(f"n_sources=None counts one mixture at a time, found {count}")

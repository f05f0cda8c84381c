"""The `Separator` module: checks, presets, and waveforms in and out."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchsep.algorithm import pipeline
from torchsep.algorithm.blocks.stream import Stream
from torchsep.algorithm.model.voices import Voices
from torchsep.algorithm.observation import Recording
from torchsep.algorithm.settings import check_integer, check_number
from torchsep.algorithm.start.counting import count_sources
from torchsep.arguments import checks
from torchsep.arguments.given import given_start
from torchsep.arguments.presets import DEFAULT_PRESET, PRESETS, settings_for
from torchsep.library import Library
from torchsep.ops import hermitian
from torchsep.ops.delays import delays_of_covariances
from torchsep.ops.stft import Grid, stft
from torchsep.results import Model, Separation
from torchsep.runtime import limits
from torchsep.runtime.compiling import Compiler, eager
from torchsep.runtime.precision import full_precision

Lengths = Tensor | Sequence[int] | None

# Samples, over all channels, that a CPU works through at once without leaving its cache.
CPU_PIECE = 200_000
NO_SPATIAL_INFORMATION = (
    "the channels hold no spatial information (they are silent, dead, or copies of each other), "
    "so the sources cannot be told apart"
)


class Separator(nn.Module):
    """Split mixtures (..., channel, time) into source images (..., source, channel, time).

    Args:
        n_sources: how many sources there are, or None to count them.
        sample_rate: of the mixtures, in Hz.
        preset: "fast", "balanced", "best" or "paper".
        library: trained speakers. Alone, it makes the separator detect who speaks.
        speakers: the names in the library that speak. The images come in this order.
        source_model: a module that replaces the NMF, from powers to variances, both
            (batch, source, freq, frame).
        seed: of the factors' starting values.
        settings: any setting in docs/python.md, such as `n_bases`; it overrides the preset.
    """

    bases: Tensor | None
    voiceprints: Tensor | None

    def __init__(
        self,
        n_sources: int | None,
        sample_rate: int,
        *,
        preset: str = DEFAULT_PRESET,
        library: Library | None = None,
        speakers: Sequence[str] | None = None,
        source_model: nn.Module | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        checks.check_sample_rate(sample_rate)
        check_integer("seed", seed, -(2**63))
        if library is not None and not isinstance(library, Library):
            raise TypeError(f"library must be a Library (see Library.load), found {library!r}")
        if speakers is not None:
            _check_speakers(speakers, library, n_sources)
            n_sources = len(speakers)
        if n_sources is not None:
            check_integer("n_sources", n_sources, 2, limits.MAX_SOURCES)
        if source_model is not None:
            if library is not None:
                raise ValueError(
                    "source_model replaces the NMF, so it cannot be used with a library"
                )
            # A network is built for one grid, and has the last word on the variances.
            one_grid = {"stages": (1.0,), "runs": (1.0,), "array_scale": 1.0}
            settings = one_grid | {"n_free_iterations": 0} | settings
        self.n_sources, self.sample_rate = n_sources, int(sample_rate)
        self.preset, self.seed, self.source_model = preset, int(seed), source_model
        self.settings = settings_for(preset, settings)
        check_integer("n_bases", self.settings.n_bases, 1, limits.MAX_BASES)
        self.speakers = None if speakers is None else list(speakers)
        self._hold(library)
        self._compiler: Compiler | None = None
        if n_sources is not None:
            self._check_enough_speakers(n_sources)

    def _hold(self, library: Library | None) -> None:
        """Keep the library's tensors as buffers, which follow `.to()` and `state_dict`."""
        self.register_buffer("bases", None)
        self.register_buffer("voiceprints", None)
        self.candidates = None if library is None else self.speakers or list(library.names)
        if library is not None:
            # Bases that are being learned stay the caller's own tensor; others are copied.
            self.bases = library.bases if library.bases.requires_grad else library.bases.clone()
            self.voiceprints = library.voiceprints.clone()
            self._library_grid = library.grid
            self._rows = [library.names.index(name) for name in self.speakers or ()]

    def compile(self, **options: Any) -> "Separator":  # type: ignore[override]
        """Run fused kernels from here on. `options` go to `torch.compile`."""
        self._compiler = Compiler(**options)
        return self

    def extra_repr(self) -> str:
        shown: dict[str, object] = {
            "n_sources": self.n_sources,
            "sample_rate": self.sample_rate,
            "preset": self.preset,
        }
        preset = asdict(PRESETS[self.preset])
        shown |= {name: one for name, one in asdict(self.settings).items() if one != preset[name]}
        if self.candidates is not None:
            shown |= (
                {"speakers": self.speakers} if self.speakers else {"library": len(self.candidates)}
            )
        shown |= {"seed": self.seed, "compiled": self._compiler is not None}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def stft(self, waveform: Tensor) -> Tensor:
        """The complex spectrum (..., freq, frame) on the grid of `masks` and `variances`."""
        settings = self.settings
        return stft(waveform, Grid.from_seconds(self.sample_rate, settings.window, settings.hop))

    def forward(
        self,
        mixture: Tensor,
        lengths: Lengths = None,
        *,
        masks: Tensor | None = None,
        variances: Tensor | None = None,
        model: Model | None = None,
    ) -> Tensor:
        """The images. No value is read from the device, unless the sources have to be counted.

        Args:
            mixture: (..., channel, time).
            lengths: (...), each item's length in samples, for a padded batch.
            masks, variances: (..., source, freq, frame), a start in place of the blind one.
                A freq axis of size one says who speaks when.
            model: an earlier result's model, as the start.
        """
        run = self._run
        if torch.compiler.is_compiling():
            # Tracing would unroll every iteration; `compile()` fuses the steps instead.
            run = torch.compiler.disable(run)
        return run(mixture, lengths, masks, variances, model).by_source["images"]

    def separate(
        self,
        mixture: Tensor,
        lengths: Lengths = None,
        *,
        masks: Tensor | None = None,
        variances: Tensor | None = None,
        model: Model | None = None,
        costs: bool = False,
    ) -> Separation:
        """As `forward`, but check the values and return all that was found.

        With `costs`, also record the negative log-likelihood after each iteration.
        """
        checks.check_mixture(mixture)
        trimmed = checks.check_values(mixture, lengths)
        for start in (masks, variances):
            if isinstance(start, Tensor) and not (start.isfinite() & (start >= 0)).all():
                raise ValueError("masks and variances must be finite and not negative")
        if mixture.shape[-2] > 1 and checks.lacks_spatial_information(trimmed).any():
            warnings.warn(NO_SPATIAL_INFORMATION, stacklevel=2)
        outcome = self._run(mixture, lengths, masks, variances, model, details=True, costs=costs)
        found, grid = outcome.by_source, outcome.grid
        spatial = hermitian.unpack(found["spatial"]).squeeze(-1).movedim(-1, -3)
        return Separation(
            images=found["images"],
            sample_rate=self.sample_rate,
            delays=delays_of_covariances(spatial.detach(), grid.bin_width, self.settings.max_delay),
            model=Model(
                found["variances"], spatial, found.get("bases"), found.get("activations"), grid
            ),
            speakers=self._names(found["picks"].tolist()) if "picks" in found else None,
            candidates=self.candidates,
            score_history=found.get("scores"),
            costs=outcome.costs,
        )

    def stream(
        self, blocks: Iterable[Tensor], *, preview: Tensor | None = None, block: float = 30.0
    ) -> Stream:
        """Separate one long recording, given as consecutive pieces (channel, time) of any size.

        Yields consecutive images (source, channel, time), about `block` seconds at a time; each
        talker keeps one output. `preview` is audio from the same recording in which every talker
        is heard, for when some are silent in the first block. Once it has yielded, the
        iterator's `speakers` holds the names.
        """
        check_number("block", block)
        if block < 4:
            raise ValueError(f"block is in seconds and must be at least 4, found {block}")
        return Stream(self.separate, self._separate_into, self.sample_rate, blocks, preview, block)

    def _separate_into(self, mixture: Tensor, n_sources: int) -> Tensor:
        fixed = copy.copy(self)
        fixed.n_sources = n_sources
        return fixed.forward(mixture)

    def _names(self, picks: Any) -> Any:
        if isinstance(picks, list):
            return [self._names(pick) for pick in picks]
        return None if picks < 0 or self.candidates is None else self.candidates[picks]

    def _check_enough_speakers(self, n_sources: int) -> None:
        if self.candidates and not self.settings.voiceprints and len(self.candidates) < n_sources:
            raise ValueError(
                f"the paper's detection needs a speaker for each of {n_sources} sources, "
                f"found {len(self.candidates)} in the library; the other presets allow unknown ones"
            )

    def _run(
        self,
        mixture: Tensor,
        lengths: Lengths,
        masks: Tensor | None,
        variances: Tensor | None,
        model: Model | None,
        details: bool = False,
        costs: bool = False,
    ) -> pipeline.Outcome:
        checks.check_mixture(mixture)
        if sum(start is not None for start in (masks, variances, model)) > 1:
            raise ValueError("pass only one of masks, variances and model as the start")
        masks = variances if masks is None else masks
        batch, (n_channels, length) = mixture.shape[:-2], mixture.shape[-2:]
        if n_channels == 1 and self.speakers is None and masks is None:
            raise ValueError(
                "one channel holds no directions to separate by: use two or more microphones, "
                "or a library together with the names of the speakers"
            )
        waveform = mixture.to(torch.promote_types(mixture.dtype, torch.float32))
        valid = None
        if lengths is not None:
            valid = checks.valid_samples(lengths, mixture)
            waveform, valid = torch.where(valid, waveform, 0), valid.reshape(-1, 1, length)
        waveform = waveform.reshape(-1, n_channels, length)
        peak = waveform.detach().abs().amax((-2, -1), keepdim=True)
        peak = torch.where(peak > 0, peak, 1.0)
        waveform = waveform / peak
        offset = _offset(waveform)
        recording = Recording(waveform - offset, valid, self.sample_rate, self._compiler or eager)
        start = given_start(masks, model, recording, batch, self.n_sources)

        with full_precision(mixture.device):
            task = self._task(recording, start, details, costs)
            outcome = self._separate_batch(recording, task, start)
        images = torch.add(
            outcome.by_source["images"], offset.unsqueeze(1), alpha=1 / task.n_sources
        )
        images = images * peak.unsqueeze(1)
        if valid is not None:
            images = torch.where(valid.unsqueeze(1), images, 0)  # even in an item that holds NaN
        outcome.by_source["images"] = images.to(mixture.dtype)
        return outcome.with_batch_shape(batch)

    def _separate_batch(
        self, recording: Recording, task: pipeline.Task, start: pipeline.Start
    ) -> pipeline.Outcome:
        if recording.waveform.device.type != "cpu":
            return pipeline.separate(recording, task, start)
        n_samples = recording.waveform[0].numel()
        # Compiled kernels differ for one item and for several; one size compiles once.
        size = 1 if self._compiler else max(1, CPU_PIECE // n_samples)
        return pipeline.separate_in_pieces(recording, task, start, size)

    def _task(
        self, recording: Recording, start: pipeline.Start, details: bool, costs: bool
    ) -> pipeline.Task:
        settings, voices = self.settings.for_channels(recording.waveform.shape[1]), None
        n_sources = self.n_sources or start.n_sources
        if n_sources is None:
            if len(recording.waveform) > 1:
                raise ValueError(
                    f"n_sources=None counts one mixture at a time, found {len(recording.waveform)}"
                )
            n_sources = count_sources(recording, settings)
            self._check_enough_speakers(n_sources)
        if self.bases is not None and self.voiceprints is not None:
            bases, prints = (
                (torch.stack([one[row] for row in self._rows]) if self._rows else one).to(
                    recording.waveform
                )
                for one in (self.bases, self.voiceprints)
            )
            voices = Voices(bases, prints, self._library_grid, self.speakers is not None)
        return pipeline.Task(
            n_sources, settings, self.seed, voices, self.source_model, details, costs
        )


def _offset(waveform: Tensor) -> Tensor:
    """Each channel's DC offset, which belongs to no source. Digital silence has none."""
    sounding = (waveform != 0).any(-2, keepdim=True)
    return sounding * (waveform.sum(-1, keepdim=True) / sounding.sum(-1, keepdim=True).clamp_min(1))


def _check_speakers(
    speakers: Sequence[str], library: Library | None, n_sources: int | None
) -> None:
    if isinstance(speakers, str) or not isinstance(speakers, Sequence):
        raise TypeError(f"speakers must be a list of names, found {speakers!r}")
    if library is None:
        raise ValueError("speakers need a library that holds them, found none")
    if missing := [name for name in speakers if name not in library.names]:
        raise ValueError(
            f"speaker {missing[0]!r} is not in the library: {', '.join(library.names)}"
        )
    if len(set(speakers)) < len(speakers):
        raise ValueError(f"speakers must all differ, found {list(speakers)}")
    if n_sources is not None and n_sources != len(speakers):
        raise ValueError(f"speakers must name all {n_sources} sources, found {len(speakers)} names")

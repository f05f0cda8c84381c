"""The `Separator` module: checks, presets, and waveforms in and out."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchsep import exporting
from torchsep.algorithm import estimate
from torchsep.algorithm.channels.care import Care
from torchsep.algorithm.channels.examination import examine
from torchsep.algorithm.channels.levels import Levels
from torchsep.algorithm.channels.rig import Rig, warn_of
from torchsep.algorithm.initialisation.counting import count_sources
from torchsep.algorithm.model.one_channel import by_example
from torchsep.algorithm.model.voices import Voices
from torchsep.algorithm.observation import Recording
from torchsep.algorithm.settings import check_integer, check_number
from torchsep.arguments import checks, items
from torchsep.arguments.given import given_start
from torchsep.arguments.outcomes import separation_of
from torchsep.arguments.presets import DEFAULT_PRESET, PRESETS, settings_for
from torchsep.library import Library
from torchsep.ops.stft import Grid, stft
from torchsep.pipelines.stream import Steps, Stream
from torchsep.results import Model, Separation
from torchsep.runtime import limits
from torchsep.runtime.compiling import Compiler, eager
from torchsep.runtime.precision import full_precision
from torchsep.runtime.replay import Replayer

Lengths = Tensor | Sequence[int] | None

# Samples, over all channels, that a CPU works through at once without leaving its cache.
CPU_PIECE = 200_000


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
        noise: model diffuse noise too, and keep it out of the images. `n_sources` may then be 1.
        dereverberate: keep only the direct sound and the first 50 ms in the images.
        moving: let the sources move slowly.
        repair: whether `separate` and `stream` look after a flawed rig.
        seed: of the factors' starting values.
        settings: any setting in docs/settings.md, such as `n_bases`; it overrides the preset.
    """

    bases: Tensor | None
    voiceprints: Tensor | None
    _replayer: Replayer | None = None
    repair, noise, dereverberate, moving = (
        True,
        False,
        False,
        False,
    )  # for modules that were saved without them

    def __init__(
        self,
        n_sources: int | None,
        sample_rate: int,
        *,
        preset: str = DEFAULT_PRESET,
        library: Library | None = None,
        speakers: Sequence[str] | None = None,
        source_model: nn.Module | None = None,
        noise: bool = False,
        dereverberate: bool = False,
        moving: bool = False,
        repair: bool = True,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        checks.check_sample_rate(sample_rate)
        checks.check_switches(
            noise=noise, dereverberate=dereverberate, moving=moving, repair=repair
        )
        check_integer("seed", seed, -(2**63))
        if library is not None and not isinstance(library, Library):
            raise TypeError(f"library must be a Library (see Library.load), found {library!r}")
        if speakers is not None:
            checks.check_speakers(speakers, None if library is None else library.names, n_sources)
            n_sources = len(speakers)
        if n_sources is not None:
            check_integer("n_sources", n_sources, 1 if noise else 2, limits.MAX_SOURCES)
        if moving:  # covariances by block need one plane for each source
            settings = settings | {"pool_channels": True, "smoothing": False}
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
        self.noise, self.dereverberate, self.moving, self.repair = (
            noise,
            dereverberate,
            moving,
            repair,
        )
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

    def replay(self) -> "Separator":
        """From here on, replay calls on CUDA as graphs. It pays where shapes repeat."""
        self._replayer = Replayer()
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        """A trace can read a ready string, but cannot make one."""
        super().__setattr__(name, value)
        if name in exporting.DESCRIBED:
            self._recipe = exporting.recipe_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._recipe = exporting.recipe_of(self)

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
        shown |= {
            name: True for name in ("noise", "dereverberate", "moving") if getattr(self, name)
        }
        shown |= {} if self.repair else {"repair": False}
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
        start = variances if masks is None else masks
        is_plain = self.n_sources is not None and self.source_model is None and model is None
        is_plain &= masks is None or variances is None
        if torch.compiler.is_compiling():
            if not is_plain:
                return torch.compiler.disable(self._images)(
                    mixture, lengths, masks, variances, model
                )
            checks.check_mixture(mixture)
            lengths = None if lengths is None else torch.as_tensor(lengths)
            given = mixture, lengths, start, self.bases, self.voiceprints
            return exporting.separate(self._recipe, *given)
        if self._replayer is not None and is_plain and not self._wants_gradient(mixture, start):
            lengths = None if lengths is None else torch.as_tensor(lengths)
            key = (
                self._recipe,
                [one.data_ptr() for one in (self.bases, self.voiceprints) if one is not None],
            )
            return self._replayer(self._images, str(key), mixture, lengths, start)
        return self._images(mixture, lengths, masks, variances, model)

    def _wants_gradient(self, *given: Tensor | None) -> bool:
        tensors = (one for one in (*given, self.bases) if isinstance(one, Tensor))
        return torch.is_grad_enabled() and any(one.requires_grad for one in tensors)

    def _images(
        self,
        mixture: Tensor,
        lengths: Lengths,
        masks: Tensor | None,
        variances: Tensor | None = None,
        model: Model | None = None,
    ) -> Tensor:
        images = self._run(mixture, lengths, masks, variances, model).by_source["images"]
        return images[..., :-1, :, :] if self.noise else images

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
        """As `forward`, but check the values, look after the rig, and return all that was found.

        With `costs`, also record the negative log-likelihood after each iteration.
        """
        checks.check_mixture(mixture)
        trimmed = checks.check_values(mixture, lengths)
        for start in (masks, variances):
            if isinstance(start, Tensor) and not (start.isfinite() & (start >= 0)).all():
                raise ValueError("masks and variances must be finite and not negative")
        batch = mixture.shape[:-2]
        recordings = items.trimmed(trimmed, lengths)
        rigs = [self._examine(one) for one in recordings]
        for rig in rigs:
            warn_of(rig)
        if not any(rig.needs_repair for rig in rigs):
            outcome = self._run(mixture, lengths, masks, variances, model, True, costs)
            return self._result(outcome, items.nested(rigs, batch))
        if masks is None and variances is None and model is None:
            self._check_counting(len(rigs))
        starts = items.starts(
            masks, variances, model, recordings, mixture, self.n_sources, self.noise
        )
        results = [
            self._mended(*item, costs) for item in zip(recordings, rigs, starts, strict=True)
        ]
        return items.stacked(results, batch, mixture.shape[-1])

    def _examine(self, mixture: Tensor) -> Rig:
        with full_precision(mixture.device):
            return examine(mixture, self.sample_rate, self.settings.max_delay, self.repair)

    def _care(self) -> Care:
        def separate_edge(mixture: Tensor, examples: Tensor) -> Tensor:
            if len(mixture) > 1:
                return self._separate_into(mixture, len(examples))
            grid = Grid.from_seconds(self.sample_rate, 0.128, 0.032)
            return by_example(mixture, examples, grid, self.settings)

        return Care(
            self.sample_rate,
            separate_edge,
            self.settings.mu == 0 and not self.dereverberate,
            self.noise,
        )

    def _mended(self, mixture: Tensor, rig: Rig, start: items.Start, costs: bool) -> Separation:
        """One (channel, time), through its repairs."""
        masks, variances, model = start
        model, outcomes = model and items.in_mended_channels(model, rig), []

        def separate(mended: Tensor) -> Tensor:
            mended = mended if mended.shape[-1] else mended.new_zeros(len(mended), 1)
            outcomes.append(self._run(mended, None, masks, variances, model, True, costs))
            return outcomes[0].by_source["images"]

        with full_precision(mixture.device):
            images = self._care().through(rig, mixture, separate)
            outcomes[0].by_source["images"] = images
            return items.in_own_channels(self._result(outcomes[0], rig), rig)

    def _result(self, outcome: estimate.Outcome, rig: Any) -> Separation:
        return separation_of(outcome, rig, self.candidates, self.noise, self.settings.max_delay)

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

        def separate_first(mended: Tensor, rig: Rig) -> tuple[Separation, Tensor]:
            outcome = self._run(mended, None, None, None, None, details=True)
            return self._result(outcome, rig), outcome.by_source["images"]

        steps = Steps(
            self._examine, warn_of, separate_first, self._separate_into, self._care(), self.moving
        )
        preview = None if preview is None else checks.checked_piece(preview)
        return Stream(steps, map(checks.checked_piece, blocks), preview, block)

    def _separate_into(self, mixture: Tensor, n_images: int) -> Tensor:
        fixed = copy.copy(self)
        fixed.n_sources = n_images - self.noise
        return fixed._run(mixture, None, None, None, None).by_source["images"]

    def _check_counting(self, n_mixtures: int) -> None:
        if self.n_sources is None and n_mixtures > 1:
            raise ValueError(f"n_sources=None counts one mixture at a time, found {n_mixtures}")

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
    ) -> estimate.Outcome:
        checks.check_mixture(mixture)
        if sum(start is not None for start in (masks, variances, model)) > 1:
            raise ValueError("pass only one of masks, variances and model as the start")
        masks = variances if masks is None else masks
        batch, (n_channels, length) = mixture.shape[:-2], mixture.shape[-2:]
        if n_channels == 1 and masks is None:
            checks.check_one_channel(self.speakers is not None, self.noise)
        waveform = mixture.to(torch.promote_types(mixture.dtype, torch.float32))
        valid = None
        if lengths is not None:
            valid = checks.valid_samples(lengths, mixture)
            waveform, valid = torch.where(valid, waveform, 0), valid.reshape(-1, 1, length)
        levels = Levels(waveform.reshape(-1, n_channels, length))
        recording = Recording(levels.waveform, valid, self.sample_rate, self._compiler or eager)
        recording.has_noise, recording.is_moving = self.noise, self.moving
        start = given_start(masks, model, recording, batch, self.n_sources)

        with full_precision(mixture.device):
            task = self._task(recording, start, details, costs)
            outcome = self._separate_batch(recording, task, start)
        images = levels.restored(outcome.by_source["images"])
        if valid is not None:
            images = torch.where(valid.unsqueeze(1), images, 0)  # even in an item that holds NaN
        outcome.by_source["images"] = images.to(mixture.dtype)
        return outcome.with_batch_shape(batch)

    def _separate_batch(
        self, recording: Recording, task: estimate.Task, start: estimate.Start
    ) -> estimate.Outcome:
        if recording.waveform.device.type != "cpu":
            return estimate.separate(recording, task, start)
        n_samples = recording.waveform[0].numel()
        # Compiled kernels differ for one item and for several; one size compiles once.
        size = 1 if self._compiler else max(1, CPU_PIECE // n_samples)
        return estimate.separate_in_pieces(recording, task, start, size)

    def _task(
        self, recording: Recording, start: estimate.Start, details: bool, costs: bool
    ) -> estimate.Task:
        settings, voices = self.settings.for_channels(recording.waveform.shape[1]), None
        n_sources = self.n_sources or start.n_sources
        if self.n_sources is None and start.spatial is not None:
            n_sources = start.spatial.shape[1] - self.noise
        if n_sources is None:
            self._check_counting(len(recording.waveform))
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
        return estimate.Task(
            n_sources,
            settings,
            self.seed,
            voices,
            self.source_model,
            details,
            costs,
            self.dereverberate,
        )

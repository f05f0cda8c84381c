"""The `Separator` module: a configuration and a library's buffers, over the pipelines."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsep.configured import ConfiguredModule, configured, described
from torchsep.dsp.stft import Grid, stft
from torchsep.library import Library, check_library
from torchsep.results import Model, Separation
from torchsep.runtime.checks import Lengths
from torchsep.runtime.compiling import Compiler, Replayer
from torchsep.runtime.limits import DEFAULT_PRESET
from torchsep.separation import export
from torchsep.separation import pipeline as separation
from torchsep.separation.configuration import Guide, SeparatorConfig, completed, guided
from torchsep.separation.settings import preset_for, settings_for
from torchsep.separation.stream import Stream


class Separator(ConfiguredModule):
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
        moving: whether sources move slowly. None finds out for each clip, unless `repair` is off.
        repair: whether to examine the channels and repair their flaws.
        seed: of the factors' initial values.
        settings: any setting in docs/settings.md, such as `n_bases`; it overrides the preset.

    Example:
        >>> mixture = torchsep.demo_scene().mixture
        >>> torchsep.Separator(3, 16000, preset="fast")(mixture).shape
        torch.Size([3, 2, 96000])
    """

    _configuration_type, _recipe_of = SeparatorConfig, staticmethod(export.recipe_of)
    _recipe: str
    n_sources, sample_rate, preset, seed = configured("n_sources sample_rate preset seed")
    noise, dereverberate, moving, repair = configured("noise dereverberate moving repair")
    settings, speakers, candidates = configured("settings speakers candidates")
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
        noise: bool = False,
        dereverberate: bool = False,
        moving: bool | None = None,
        repair: bool = True,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        check_library(library)
        if source_model is not None and library is not None:
            raise ValueError("source_model replaces the NMF, so it cannot be used with a library")
        has_network, is_hard_room = source_model is not None, noise or dereverberate
        chosen = settings_for(preset, settings, bool(moving), has_network, is_hard_room)
        switches, grid = (noise, dereverberate, moving, repair), library.grid if library else None
        config = SeparatorConfig(n_sources, sample_rate, chosen, preset, seed, *switches, grid)
        self.configuration = completed(config, speakers, list(library.names) if library else None)
        self.source_model = source_model
        self._replayer: Replayer | None = None
        self.register_buffer("bases", None)
        self.register_buffer("voiceprints", None)
        if library is not None:
            # Bases that are being learned stay the caller's own tensor; others are copied.
            self.bases = library.bases if library.bases.requires_grad else library.bases.clone()
            self.voiceprints = library.voiceprints.clone()

    def forward(
        self,
        mixture: Tensor,
        lengths: Lengths = None,
        *,
        masks: Tensor | None = None,
        variances: Tensor | None = None,
        model: Model | None = None,
    ) -> Tensor:
        """Separate. It waits for the device once to repair a batch, and also if it has to count.

        Args:
            mixture: (..., channel, time).
            lengths: (...), each item's length in samples, for a padded batch.
            masks: (..., source, freq, frame), to initialise from. With one row of frequency they
                are activity masks, which say who speaks when.
            variances: the same, under another name.
            model: an earlier result's model, to initialise from.

        Returns:
            The images (..., source, channel, time), without the noise.
        """
        given = variances if masks is None else masks
        # An operator or a CUDA graph needs a known count, and takes nothing but tensors.
        is_plain = self.n_sources is not None and self.source_model is None and model is None
        is_plain &= masks is None or variances is None
        if torch.compiler.is_compiling():
            if is_plain:
                held = self.bases, self.voiceprints
                return export.traced(self._recipe, mixture, lengths, given, *held)
            return torch.compiler.disable(self._images)(mixture, lengths, masks, variances, model)
        if self._replayer is not None and is_plain:
            graphs, recipe, held = self._replayer, self._recipe, (self.bases, self.voiceprints)
            replay = separation.Replay(
                lambda work, *batch: graphs(work, f"the rigs for {recipe}", (), *batch),
                lambda work, *batch: graphs(work, f"movement for {recipe}", (), *batch),
                lambda *batch: graphs(self._replayed, recipe, held, *batch, given),
            )
            guide = guided(self._guide, self.configuration, mixture, masks, variances)
            return separation.images_of(mixture, self.configuration, guide, lengths, replay)
        return self._images(mixture, lengths, masks, variances, model)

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
        """Separate as `forward` does, but check the values first, and return all that is found.

        Args:
            mixture: (..., channel, time).
            lengths: (...), each item's length in samples, for a padded batch.
            masks: (..., source, freq, frame), to initialise from, as in `forward`.
            variances: the same, under another name.
            model: an earlier result's model, to initialise from.
            costs: also record the negative log-likelihood after each iteration.

        Returns:
            The images, with the model, the speakers' names and what was found of the rig.

        Example:
            >>> separator = torchsep.Separator(None, 16000, preset="fast")
            >>> separator.separate(torchsep.demo_scene().mixture).n_sources
            3
        """
        guide = guided(self._guide, self.configuration, mixture, masks, variances, model)
        return separation.separate(mixture, self.configuration, guide, lengths, costs)

    def stream(
        self, blocks: Iterable[Tensor], *, preview: Tensor | None = None, block: float = 30.0
    ) -> Stream:
        """Separate one long recording at constant memory. Each talker keeps one output.

        Args:
            blocks: consecutive pieces (channel, time) of any size.
            preview: (channel, time), audio from the same recording in which every talker is
                heard, for when some are silent in the first block.
            block: the seconds that are separated at a time.

        Returns:
            An iterator of consecutive images (source, channel, time). Once it has yielded, its
            `speakers`, `rig` and `noise` hold the names, the findings and the latest noise. The
            findings grow with each change that is noticed in the rig.

        Example:
            >>> pieces = torchsep.demo_scene().mixture.split(16000, -1)
            >>> stream = torchsep.Separator(3, 16000, preset="fast").stream(pieces, block=4)
            >>> torch.cat(list(stream), -1).shape
            torch.Size([3, 2, 96000])
        """
        return Stream(blocks, self.configuration, self._guide, preview, block)

    def stft(self, waveform: Tensor) -> Tensor:
        """Analyse a signal on the grid of `masks` and `variances`.

        Args:
            waveform: (..., time).

        Returns:
            The complex spectrum (..., freq, frame).
        """
        settings = self.settings
        return stft(waveform, Grid.from_seconds(self.sample_rate, settings.window, settings.hop))

    def compile(self, **options: Any) -> "Separator":  # type: ignore[override]
        """Run fused kernels from here on. It is for GPUs: a CPU gains nothing.

        Args:
            options: they go to `torch.compile`.

        Returns:
            This separator.
        """
        self.configuration = replace(self.configuration, compiler=Compiler(**options))
        return self

    def replay(self) -> "Separator":
        """Replay calls on CUDA as graphs from here on, with one graph for each shape.

        Returns:
            This separator.
        """
        self._replayer = Replayer()
        return self

    def extra_repr(self) -> str:
        """Describe the module for `repr`.

        Returns:
            Its arguments, with the settings that differ from the preset's.
        """
        shown = {name: getattr(self, name) for name in ("n_sources", "sample_rate", "preset")}
        more: dict[str, Any] = {"speakers": self.speakers}
        more["library"] = not self.speakers and len(self.candidates or ())
        more |= {name: getattr(self, name) for name in ("noise", "dereverberate")}
        more = {name: value for name, value in more.items() if value}
        more |= {} if self.moving is None else {"moving": self.moving}
        more |= {} if self.repair else {"repair": False}
        more |= {"seed": self.seed, "compiled": self.configuration.compiler is not None}
        usual = preset_for(self.preset, self.noise or self.dereverberate, bool(self.moving))
        return described(shown, self.settings, usual, **more)

    @property
    def _guide(self) -> Guide:
        return Guide(self.bases, self.voiceprints, self.source_model)

    def _images(self, mixture: Tensor, lengths: Lengths, *given: Any) -> Tensor:
        guide = guided(self._guide, self.configuration, mixture, *given)
        return separation.images_of(mixture, self.configuration, guide, lengths)

    def _replayed(
        self, mixture: Tensor, lengths: Lengths, masks: Tensor | None, *library: Any
    ) -> Tensor:
        guide = guided(Guide(*library), self.configuration, mixture, masks, None, None)
        config = replace(self.configuration, repair=False)  # a graph cannot wait for the rig
        return separation.images_of(mixture, config, guide, lengths)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_replayer": self._replayer is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_replayer": Replayer() if state.get("_replayer") else None})

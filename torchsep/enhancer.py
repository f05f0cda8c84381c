"""The `Enhancer` module: a meeting in, and one clean waveform for each turn out."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsep.algorithm.channels.rig import Rig, warn_of
from torchsep.algorithm.configuration import EnhancerConfig
from torchsep.algorithm.meeting import plan
from torchsep.algorithm.meeting.audio import Audio
from torchsep.algorithm.meeting.diarization import diarise
from torchsep.algorithm.meeting.enhancement import enhance_block
from torchsep.algorithm.meeting.plan import Block
from torchsep.algorithm.times import Span, Turn
from torchsep.arguments import checks
from torchsep.arguments.presets import DEFAULT_PRESET, MEETING_PRESETS, meeting_settings_for
from torchsep.configured import ConfiguredModule, configured, described
from torchsep.library import Library, check_library
from torchsep.runtime.precision import full_precision

NO_SPEECH = "no speech was found, so there are no turns"


class Enhancer(ConfiguredModule):
    """Enhance each turn of a meeting (channel, time), for a speech recogniser or a listener.

    Args:
        sample_rate: of the meetings, in Hz.
        preset: "fast" or "balanced".
        library: trained speakers, whose names `find_turns` gives to those it knows.
        repair: whether to look after a flawed rig.
        settings: any meeting setting in docs/settings.md; it overrides the preset.
    """

    _configuration_type = EnhancerConfig
    sample_rate, preset, repair = configured("sample_rate preset repair")
    settings, candidates = configured("settings candidates")
    voiceprints: Tensor | None

    def __init__(
        self,
        sample_rate: int,
        preset: str = DEFAULT_PRESET,
        *,
        library: Library | None = None,
        repair: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__()
        checks.check_sample_rate(sample_rate)
        checks.check_switches(repair=repair)
        check_library(library)
        chosen, names = meeting_settings_for(preset, settings), library.names if library else ()
        self.configuration = EnhancerConfig(int(sample_rate), chosen, preset, repair, list(names))
        self.register_buffer("voiceprints", library.voiceprints.clone() if library else None)

    def extra_repr(self) -> str:
        """Give the arguments, for `repr`."""
        shown = {"sample_rate": self.sample_rate, "preset": self.preset}
        return described(shown, self.settings, MEETING_PRESETS[self.preset])

    def forward(self, mixture: Tensor, turns: Iterable[tuple[str, float, float]]) -> list[Tensor]:
        """One (time,) for each (speaker, start, end) in seconds, in their order.

        A turn is cut at the ends of the recording, so one that lies outside it is empty.
        """
        checks.check_meeting(mixture)
        rate, length = self.sample_rate, mixture.shape[-1]
        spans = [Span.of(turn, rate, length) for turn in checks.checked_turns(turns)]
        waveforms, rigs = self._enhance(Audio.of(mixture, rate), spans, spans)
        for rig in {one.warnings: one for one in rigs}.values():
            warn_of(rig)
        return [one.to(mixture.dtype) for one in waveforms]

    def find_turns(self, mixture: Tensor, n_speakers: int | None = None) -> list[Turn]:
        """Who speaks when, by their starts. Speakers are counted, unless `n_speakers` says."""
        checks.check_meeting(mixture)
        checks.check_speaker_count(n_speakers)
        turns = self._find_turns(Audio.of(mixture, self.sample_rate), n_speakers)
        if not turns:
            warnings.warn(NO_SPEECH, stacklevel=2)
        return turns

    @torch.no_grad()
    def _find_turns(self, audio: Audio, n_speakers: int | None) -> list[Turn]:
        with full_precision(audio.device):
            return diarise(
                audio, self.settings, self.repair, n_speakers, self.voiceprints, self.candidates
            )

    def _enhance(
        self, audio: Audio, wanted: Sequence[Span], guide: Sequence[Span]
    ) -> tuple[list[Tensor], list[Rig]]:
        pieces: list[list[tuple[Span, Tensor]]] = [[] for _ in wanted]
        rigs = []
        for block in plan.plan(wanted, audio.length, self.sample_rate, self.settings.context):
            waveforms, rig = self._enhance_block(audio, block, guide)
            rigs += [rig] if rig else []
            for piece, waveform in zip(block.pieces, waveforms, strict=True):
                pieces[piece.turn].append((piece.span, waveform))
        return [
            plan.joined(one) if one else torch.zeros(0, device=audio.device) for one in pieces
        ], rigs

    @torch.no_grad()
    def _enhance_block(
        self, audio: Audio, block: Block, guide: Sequence[Span]
    ) -> tuple[list[Tensor], Rig | None]:
        with full_precision(audio.device):
            return enhance_block(audio, block, guide, self.settings, self.repair)

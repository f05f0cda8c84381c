"""The `Enhancer` module: a meeting in, and one clean waveform for each turn or speaker out."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchsep.configured import ConfiguredModule, configured, described
from torchsep.diarization import pipeline as diarization
from torchsep.dsp.stft import stft
from torchsep.dsp.times import Span, Turn, checked_turns
from torchsep.io.audio import Audio
from torchsep.library import Library, check_library
from torchsep.meeting import export, tracks
from torchsep.meeting import pipeline as meeting
from torchsep.meeting.pipeline import EnhancerConfig
from torchsep.meeting.settings import MEETING_PRESETS, meeting_settings_for
from torchsep.meeting.spectrum import grid_for
from torchsep.rig.findings import is_one_signal, warn_of_rig
from torchsep.runtime import checks, limits
from torchsep.runtime.checks import Lengths
from torchsep.runtime.cores import without_gradients
from torchsep.runtime.limits import DEFAULT_PRESET


class Enhancer(ConfiguredModule):
    """Enhance each turn of a meeting, or each speaker of a batch, for a recogniser or a listener.

    Args:
        sample_rate: of the meetings, in Hz.
        preset: "fast" or "balanced".
        library: trained speakers, whose names `find_turns` gives to those it knows.
        repair: whether to examine the channels and repair their flaws.
        settings: any meeting setting in docs/settings.md; it overrides the preset.

    Example:
        >>> meeting = torchsep.demo_meeting()
        >>> enhancer = torchsep.Enhancer(16000, preset="fast")
        >>> turns = enhancer.find_turns(meeting.mixture)
        >>> len({turn.speaker for turn in turns})
        3
        >>> enhancer(meeting.mixture, [("ada", 1.0, 3.0)])[0].shape
        torch.Size([32000])
    """

    _configuration_type, _recipe_of = EnhancerConfig, staticmethod(export.recipe_of)
    _recipe: str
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
        limits.check_sample_rate(sample_rate)
        limits.check_switches(repair=repair)
        check_library(library)
        chosen, names = meeting_settings_for(preset, settings), library.names if library else ()
        self.configuration = EnhancerConfig(int(sample_rate), chosen, preset, repair, list(names))
        self.register_buffer("voiceprints", library.voiceprints.clone() if library else None)

    def extra_repr(self) -> str:
        """Describe the module for `repr`.

        Returns:
            Its arguments, with the settings that differ from the preset's.
        """
        shown = {"sample_rate": self.sample_rate, "preset": self.preset}
        return described(shown, self.settings, MEETING_PRESETS[self.preset])

    def forward(
        self,
        mixture: Tensor,
        turns: Iterable[tuple[str, float, float]] | None = None,
        *,
        activity: Tensor | None = None,
        masks: Tensor | None = None,
        refine: bool = False,
        lengths: Lengths = None,
    ) -> list[Tensor] | Tensor:
        """Enhance by guided source separation, from either `turns` or the tensors after them.

        Args:
            mixture: (channel, time) with turns, and otherwise (..., channel, time).
            turns: each (speaker, start, end), in seconds.
            activity: (..., speaker, frame), each speaker's probability of speech, from 0 to 1.
                Its frames share out the mixture's time evenly, padding included.
            masks: (..., speaker, freq, frame), to use in place of the cACGMM's. What they leave
                of one is noise. Any size is stretched over the grid of `stft`.
            refine: start the cACGMM from the masks, and use its own.
            lengths: (...), each item's length in samples, for a padded batch.

        Returns:
            With turns, a list of a waveform (time,) for each, with no gradient. A turn is cut at
            the ends of the recording, so one that lies outside it is empty. Otherwise, tracks
            (..., speaker, time), which are silent where the activity is zero.

        Example:
            >>> clips = torchsep.demo_meeting().mixture[:, :64000].expand(2, -1, -1)
            >>> activity = torch.rand(2, 3, 100, requires_grad=True)
            >>> tracks = torchsep.Enhancer(16000, "fast")(clips, activity=activity)
            >>> tracks.shape, tracks.requires_grad
            (torch.Size([2, 3, 64000]), True)
        """
        limits.check_switches(refine=refine)
        if refine and masks is None:
            raise TypeError("refine=True needs masks to start from")
        if turns is None:
            if torch.compiler.is_compiling():
                return export.traced(self._recipe, mixture, lengths, activity, masks, refine)
            return tracks.tracks_of(mixture, self.configuration, lengths, activity, masks, refine)
        if isinstance(turns, Tensor) or any(x is not None for x in (activity, masks, lengths)):
            raise TypeError(
                "pass either a list of turns, or activity=, masks= and lengths= by name"
            )
        checks.check_meeting(mixture)
        rate, length = self.sample_rate, mixture.shape[-1]
        spans = [Span.of(turn, rate, length) for turn in checked_turns(turns)]
        with without_gradients(mixture.device):
            talk = meeting.Meeting(Audio.of(mixture.detach()), self.configuration, spans)
            waveforms, rig = meeting.enhance(talk, spans)
        if rig:
            warn_of_rig(rig)
        return [one.to(mixture.dtype, copy=one.is_inference()) for one in waveforms]

    def stft(self, waveform: Tensor) -> Tensor:
        """Analyse a signal on the grid of `masks`.

        Args:
            waveform: (..., time).

        Returns:
            The complex spectrum (..., freq, frame).
        """
        return stft(waveform, grid_for(self.sample_rate, self.settings))

    def find_turns(self, mixture: Tensor, n_speakers: int | None = None) -> list[Turn]:
        """Diarize a meeting: find who speaks when.

        Args:
            mixture: (channel, time).
            n_speakers: the most speakers that there are, or None to count them.

        Returns:
            The turns, sorted by their starts. With no speech there are none, and with only one
            signal they are all one speaker's. Both give a warning.
        """
        checks.check_meeting(mixture)
        limits.check_speaker_count(n_speakers)
        audio, config = Audio.of(mixture), self.configuration
        turns, rig = diarization.find_turns(audio, config, n_speakers, self.voiceprints)
        warn_of_rig(rig)
        if not turns:
            warnings.warn(diarization.NO_SPEECH, stacklevel=2)
        elif is_one_signal(rig):
            warnings.warn(diarization.ONE_SPEAKER, stacklevel=2)
        return turns

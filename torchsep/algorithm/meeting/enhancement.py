"""Enhance the turns of one block, with the work done once for all of them."""

from collections.abc import Sequence

from torch import Tensor

from torchsep.algorithm.channels.rig import Rig
from torchsep.algorithm.channels.tracking import Tracker
from torchsep.algorithm.meeting import guided
from torchsep.algorithm.meeting.audio import Audio, on_the_turns_clock, rig_of, spectrum_of
from torchsep.algorithm.meeting.filters import enhanced
from torchsep.algorithm.meeting.plan import Block
from torchsep.algorithm.meeting.settings import MeetingSettings
from torchsep.algorithm.times import Span
from torchsep.ops.stft import Grid, istft


def enhance_block(
    audio: Audio, block: Block, guide: Sequence[Span], settings: MeetingSettings, repair: bool
) -> tuple[list[Tensor], Rig | None]:
    """A waveform for each of the block's pieces. `guide` holds all turns of the meeting."""
    if not block.pieces:
        return [], None

    start, stop, _ = block.span
    turns = [turn.after(start) for turn in guide if max(turn.start, start) < min(turn.stop, stop)]
    waveform = audio.read(start, stop)
    rig = rig_of(waveform, audio.sample_rate, settings.most_channels, repair)
    rig = on_the_turns_clock(rig, waveform, turns, audio.sample_rate)
    tracker = Tracker(rig, start, audio.sample_rate)
    waveform = audio.mended(tracker, start, stop, waveform)
    wanted = [piece.span.after(start) for piece in block.pieces]
    return enhance(waveform, turns, wanted, audio.grid, settings), rig


def enhance(
    waveform: Tensor, turns: list[Span], wanted: list[Span], grid: Grid, settings: MeetingSettings
) -> list[Tensor]:
    """It reads nothing back from the device."""
    spectrum, peak = spectrum_of(waveform, grid)
    guided.dereverberate(spectrum, grid, settings)
    speakers = sorted({one.speaker for one in turns})
    gate = guided.gate_of(turns, speakers, grid, spectrum, settings.noise_class)
    masks, waveforms = guided.masks_of(spectrum, gate, grid, settings), []
    for span in wanted:
        first, last = span.start // grid.hop, grid.n_frames(span.stop)
        mask = masks[:, speakers.index(span.speaker), first:last]
        frames = enhanced(spectrum[..., first:last], mask, settings.mask_floor)
        lead = span.start - first * grid.hop
        waveforms.append(istft(frames, grid, lead + span.stop - span.start)[lead:] * peak)
    return waveforms

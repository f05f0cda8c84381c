"""Lay out each kind of result in a folder. These names are stored data; keep them."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.corpus.task import Written
from torchsep.dsp import resampling
from torchsep.dsp.times import Span, Turn
from torchsep.io import writer
from torchsep.io.formats import FORMATS, Format, Header
from torchsep.io.reader import FileLayout, Reader, Source
from torchsep.io.turns import write_turns
from torchsep.pages.report import REPORT
from torchsep.results import source_labels
from torchsep.tasks.messages import gain_notes

OPEN_TRACKS = 32  # at a time, since a process may open only so many files


@dataclass(frozen=True)
class Separated:
    """One recording's images: whole, or collected block by block. Any noise is the last."""

    audio: Tensor | writer.ImageWriter
    sample_rate: int
    has_noise: bool
    speakers: list[Any] | None


@dataclass(frozen=True)
class Enhanced:
    """One meeting's turns, as they were given. A turn that failed has None for a waveform."""

    name: str
    header: Header
    turns: list[Turn]
    # Gives some speakers' turns that have a length, by their starts.
    spoken_by: Callable[[Collection[str]], Iterable[tuple[Turn, Span, Tensor | None]]]
    peak: float


def write_separation(result: Separated, format_name: str, folder: Path) -> Written:
    audio = result.audio
    n_images = len(audio) if isinstance(audio, Tensor) else len(audio.files)
    labels = source_labels(result.speakers, n_images - result.has_noise)
    every = labels + ["noise"] * result.has_noise
    if isinstance(audio, Tensor):
        names, gain = writer.write_images(folder, audio, result.sample_rate, every, format_name)
    else:
        names, gain = audio.finish(every, format_name)
    entry = {"n_sources": len(labels), "speakers": result.speakers, "gain": gain}
    return Written(names, entry, [", ".join(labels)] * bool(result.speakers) + gain_notes(gain))


def write_meeting(result: Enhanced, format_name: str, folder: Path) -> Written:
    """Write a file for each turn, a track for each speaker, and the turns as RTTM and SegLST."""
    kept, gain = inside(result.turns, result.header), writer.gain_for(result.peak, format_name)
    stems = speaker_stems(kept)
    entry = {"speakers": (speakers := list(stems)), "n_turns": len(kept), "gain": gain}
    tracks = [stem + FORMATS[format_name].suffix for stem in stems.values()]
    written = Written(tracks, entry, gain_notes(gain))
    for first in range(0, len(speakers), OPEN_TRACKS):
        some = {speaker: stems[speaker] for speaker in speakers[first : first + OPEN_TRACKS]}
        _write_speakers(result, some, format_name, folder, written)
    written.outputs += write_turns(folder / "turns", result.name, kept)
    return written


def _write_speakers(
    result: Enhanced, stems: dict[str, str], format_name: str, folder: Path, written: Written
) -> None:
    (rate, length), gain = (result.header.sample_rate, result.header.length), written.entry["gain"]
    suffix, tracks, counts = FORMATS[format_name].suffix, {}, Counter[str]()
    with ExitStack() as stack:
        for speaker, stem in stems.items():
            track = writer.MonoWriter(folder / (stem + suffix), rate, length, format_name)
            tracks[speaker] = stack.enter_context(closing(track))
        for turn, span, waveform in result.spoken_by(stems):
            if waveform is None:
                which = f"the turn of {turn.speaker} from {turn.start:.2f} to {turn.end:.2f} s"
                written.errors.append(f"{which} overflowed, and was not written")
                continue
            stem = f"turns/{turn_stem(stems[turn.speaker], turn)}"
            n_alike, counts[stem] = counts[stem], counts[stem] + 1
            name = stem + ("+" * n_alike if n_alike < 4 else f"+{n_alike}") + suffix
            waveform = waveform if gain == 1 else gain * waveform
            (folder / "turns").mkdir(exist_ok=True)
            writer.write_mono(folder / name, waveform, rate, format_name)
            tracks[turn.speaker].write(span.start, waveform)
            written.outputs.append(name)


def write_tracks(
    chunks: Iterable[Tensor],
    source: Source,
    layouts: Sequence[FileLayout],
    format_name: str | None,
    folder: Path,
) -> Written:
    """Write (channel, time) as files of the inputs' names, channels, rates and lengths.

    Without a `format_name` they keep their formats too, or else are float WAV.
    """
    rate, done = max(layout.header.sample_rate for layout in layouts), 0
    with ExitStack() as stack:

        def opened(path: Path, header: Header, target: Format) -> writer.TrackWriter:
            return stack.enter_context(closing(writer.TrackWriter(path, header, target)))

        targets = track_files(layouts, format_name)
        outputs = [
            opened(folder / name, layout.header, target)
            for layout, (name, target) in zip(layouts, targets.items(), strict=True)
        ]
        # A file of a lower rate goes by way of one at the recording's.
        sinks = [
            output
            if own.sample_rate == rate
            else opened(folder / f".{n}", Header(rate, own.n_channels, span.stop), FORMATS["wav"])
            for n, (output, (_, _, span, _, own)) in enumerate(zip(outputs, layouts, strict=True))
        ]
        for chunk in chunks:
            for sink, (_, channels, span, *_) in zip(sinks, layouts, strict=True):
                start, stop = max(0, span.start - done), max(0, span.stop - done)
                sink.write(chunk[channels.start : channels.stop, start:stop])
            done += chunk.shape[-1]
        for sink, output, layout in zip(sinks, outputs, layouts, strict=True):
            if sink is not output:
                sink.close()
                for block in _at_its_own_rate(sink.path, source, layout):
                    output.write(block)
                sink.path.unlink()
    written = Written(list(targets), {})
    if count := sum(output.n_clipped for output in outputs):
        written.warnings.append(f"samples clipped at full scale: {count}; --format wav keeps them")
    return written


def track_files(layouts: Sequence[FileLayout], format_name: str | None) -> dict[str, Format]:
    files: dict[str, Format] = {}
    for number, layout in enumerate(layouts, 1):
        target = FORMATS[format_name] if format_name else layout.format or FORMATS["wav"]
        name = Path(layout.path.name).with_suffix(target.suffix or layout.path.suffix)
        while str(name).casefold() in map(str.casefold, files):
            name = name.with_stem(f"{name.stem}_{number}")
        files[str(name)] = target
    return files


def _at_its_own_rate(cleaned: Path, source: Source, layout: FileLayout) -> Iterator[Tensor]:
    """Resample only what was removed from a file, so that the rest stays sample for sample."""
    with (
        Reader(cleaned) as after,
        Reader(replace(source, channels=tuple(layout.channels))) as before,
        Reader(replace(source, paths=(layout.path,), channels=None)) as own,
    ):

        def removed(start: int, stop: int) -> np.ndarray:
            heard = before.read(start + layout.span.start, stop + layout.span.start)
            return (heard - after.read(start, stop)).numpy()

        both, start = (after.header.sample_rate, own.header.sample_rate), 0
        for block in own.blocks(2**18):
            stop = start + block.shape[-1]
            yield torch.from_numpy(block.numpy() - resampling.at_rate(removed, *both, start, stop))
            start = stop


def write_segment(waveform: Tensor, sample_rate: int, path: Path) -> Written:
    """Write one of gss's files, with a gain of its own."""
    if not len(waveform) or not np.isfinite(samples := waveform.numpy()).all():
        raise ValueError(f"{path.name} has no finite result, and was not written")
    gain = writer.gain_for(float(abs(samples).max()), "flac")
    writer.write_mono(path, torch.from_numpy(gain * samples), sample_rate, "flac")
    return Written([path.name], {}, [f"{path.name}: {note}" for note in gain_notes(gain)])


def write_report(page: str | None, folder: Path) -> None:
    if page is not None:
        (folder / REPORT).write_text(page, "utf-8", "replace")


def inside(turns: Iterable[Turn], header: Header) -> list[Turn]:
    """Cut turns at the ends of a recording, and drop those that then have no length."""
    kept = (turn for turn in turns if Span.of(turn, header.sample_rate, header.length).length > 0)
    return [t._replace(start=max(0.0, t.start), end=min(t.end, header.seconds)) for t in kept]


def speaker_stems(turns: Iterable[Turn]) -> dict[str, str]:
    """Name each speaker's files. Names that would clash are numbered in the order of the turns."""
    speakers = list(dict.fromkeys(turn.speaker for turn in turns))
    return dict(zip(speakers, writer.file_names(speakers, ""), strict=True))


def turn_stem(speaker: str, turn: Turn) -> str:
    return f"{speaker}-{round(100 * max(0.0, turn.start)):06d}_{round(100 * turn.end):06d}"

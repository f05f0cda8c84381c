"""Write changed tracks as files that drop back into an editor in place of the recorded ones."""

from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp import resampling
from torchsep.io.formats import FORMATS, Format, Header
from torchsep.io.metadata import Metadata
from torchsep.io.reader import FileLayout, Reader, Source
from torchsep.io.writer import Writer, largest_sample

Chunks = Callable[[], Generator[Tensor, None, None]]  # yields all channels (channel, time) in order


def track_files(
    layouts: Sequence[FileLayout], format_name: str | None, floats: Collection[int] = ()
) -> dict[str, Format]:
    """Name each file's successor. It keeps its format, unless that is lossy or another is given.

    The files with the numbers in `floats` become float WAV.
    """
    files: dict[str, Format] = {}
    for number, layout in enumerate(layouts):
        target = FORMATS[format_name] if format_name else layout.format or FORMATS["wav"]
        target = FORMATS["wav"] if number in floats else target
        name = Path(layout.path.name).with_suffix(target.suffix or layout.path.suffix)
        while str(name).casefold() in map(str.casefold, files):
            name = name.with_stem(f"{name.stem}_{number + 1}")
        files[str(name)] = target
    return files


def write_tracks(
    chunks: Chunks,
    source: Source,
    layouts: Sequence[FileLayout],
    format_name: str | None,
    folder: Path,
) -> tuple[list[str], list[str]]:
    """Write files of the inputs' channels, rates, lengths and metadata.

    Return their names, and those that were written again as floats since integers would clip.
    """
    targets = track_files(layouts, format_name)
    if clipped := _written(chunks, source, layouts, targets, folder):
        for name in targets:
            (folder / name).unlink()
        targets = track_files(layouts, format_name, clipped)
        _written(chunks, source, layouts, targets, folder)
    return list(targets), [name for number, name in enumerate(targets) if number in clipped]


def _written(
    chunks: Chunks,
    source: Source,
    layouts: Sequence[FileLayout],
    targets: dict[str, Format],
    folder: Path,
) -> set[int]:
    """Write all the files, and return the numbers of those that clipped."""
    rate, done, clipped = max(layout.header.sample_rate for layout in layouts), 0, set()
    carried = [Metadata.of(layout.path) for layout in layouts]

    def write(number: int, file: Writer, tracks: Tensor) -> None:
        samples = tracks.numpy(force=True)
        if samples.size and file.is_integer and largest_sample(samples) > 1:
            clipped.add(number)
        file.write(samples)

    with ExitStack() as stack:
        outputs, sinks = list[Writer](), list[Writer]()
        for layout, metadata, (name, target) in zip(layouts, carried, targets.items(), strict=True):
            if target.container == "WAV" and metadata.channel_mask:
                target = target._replace(container="WAVEX")
            output = Writer(folder / name, layout.header, target, metadata.n_bytes)
            outputs.append(sink := stack.enter_context(closing(output)))
            if layout.header.sample_rate != rate:  # it goes by way of a file at the highest rate
                header = Header(rate, layout.header.n_channels, layout.span.stop)
                temporary = Writer(folder / f".{len(sinks)}", header, FORMATS["wav"])
                sink = stack.enter_context(closing(temporary))
            sinks.append(sink)
        for chunk in stack.enter_context(closing(chunks())):
            for number, (_, channels, span, *_) in enumerate(layouts):
                start, stop = max(0, span.start - done), max(0, span.stop - done)
                write(number, sinks[number], chunk[channels.start : channels.stop, start:stop])
            done += chunk.shape[-1]
        for number, (sink, output) in enumerate(zip(sinks, outputs, strict=True)):
            if sink is not output:
                sink.close()
                for block in _at_its_own_rate(sink.path, source, layouts[number]):
                    write(number, output, block)
                sink.path.unlink()
    for metadata, output in zip(carried, outputs, strict=True):
        metadata.add_to(output.path)
    return clipped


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

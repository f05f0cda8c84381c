"""lhotse's manifests of cuts and supervisions, as JSON or JSON lines, gzipped or not."""

import gzip
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsep.dsp.times import Turn, one_spelling
from torchsep.io.formats import Header
from torchsep.io.reader import Source
from torchsep.io.rttm import parse_seconds
from torchsep.io.text import parse_json, read_text
from torchsep.runtime import limits

_NEVER = {"command": "never run", "url": "never fetched"}
_MALFORMED = (ValueError, TypeError, KeyError, AttributeError, OverflowError)


@dataclass(frozen=True)
class Cut:
    recording: dict[str, Any]
    start: float
    end: float
    channels: tuple[int, ...]
    supervisions: tuple[Turn, ...]  # in seconds into the recording
    entry: dict[str, Any]  # as it was read

    @property
    def recording_id(self) -> str:
        return str(self.recording["id"])

    @property
    def paths(self) -> list[Path]:
        return [Path(str(source["source"])) for source in self.recording["sources"]]

    def source(self, channels: tuple[int, ...] | None) -> Source:
        """Find its files. A cut of one channel stands for all of its recording's."""
        if self.recording.get("transforms"):
            cause = "it has lhotse transforms, which are not applied"
            raise ValueError(f"{cause}; save the audio first")
        sources = self.recording["sources"]
        for source in sources:
            if (kind := source["type"]) != "file":
                never = _NEVER.get(kind, "not read")
                raise ValueError(f"a source of type {kind!r} is {never}; save it as a file")
        ids = [channel for source in sources for channel in source["channels"]]
        wanted = channels or (self.channels if len(self.channels) > 1 else sorted(ids))
        if missing := [channel for channel in wanted if channel not in ids]:
            raise ValueError(f"it has channels {sorted(ids)}, so no channel {missing[0]}")
        needed = [source for source in sources if set(source["channels"]) & set(wanted)]
        ids = [channel for source in needed for channel in source["channels"]]
        paths = tuple(Path(source["source"]) for source in needed)
        return Source(paths, tuple(map(ids.index, wanted)))


def read_cuts(path: Path) -> Iterator[Cut]:
    text = read_text(path, limits.MAX_MANIFEST_MIB)
    try:
        entries = parse_json(text) if text.strip() else []
        yield from map(_cut, entries if isinstance(entries, list) else [entries])
    except _MALFORMED as error:
        cause = f"a cut has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a lhotse cut set in JSON ({cause})") from error


def _cut(entry: dict[str, Any]) -> Cut:
    if entry["type"] not in ("MonoCut", "MultiCut", "Cut"):
        raise ValueError(f"a {entry['type']} is not a stretch of one recording")
    recording = entry["recording"]
    start = parse_seconds(entry["start"], "a cut")
    channel = entry["channel"]
    keys = ("type", "channels", "source")
    sources = [{key: source[key] for key in keys} for source in recording["sources"]]
    recording = recording | {"id": recording["id"], "sources": sources}
    turns = tuple(_turn(said, start) for said in entry.get("supervisions", ()))
    channels = tuple(channel) if isinstance(channel, list) else (channel,)
    end = round(start + parse_seconds(entry["duration"], "a cut"), 8)
    return Cut(recording, start, end, channels, turns, entry)


def _turn(supervision: dict[str, Any], origin: float) -> Turn:
    start = origin + parse_seconds(supervision["start"], "a cut")
    times = round(start, 8), round(start + parse_seconds(supervision["duration"], "a cut"), 8)
    words, language = supervision.get("text"), supervision.get("language")
    return Turn(one_spelling(str(supervision.get("speaker"))), *times, words, language)


def supervision(name: str, recording_id: str, turn: Turn, n_channels: int) -> dict[str, Any]:
    times = {"start": round(turn.start, 8), "duration": round(turn.end - turn.start, 8)}
    ids = {"id": name, "recording_id": recording_id}
    return ids | times | {"channel": list(range(n_channels))} | _said(turn)


def encoded(path: Path, entries: list[dict[str, Any]]) -> bytes:
    """Encode a manifest in the form that its name asks for. One that is there already stands."""
    is_list = path.name.removesuffix(".gz").endswith(".json")
    text = json.dumps(entries) if is_list else "".join(f"{json.dumps(cut)}\n" for cut in entries)
    with suppress(OSError, ValueError):
        if path.is_file() and read_text(path, limits.MAX_MANIFEST_MIB) == text:
            return path.read_bytes()  # its gzip header may hold another time
    return gzip.compress(text.encode(), mtime=0) if path.suffix == ".gz" else text.encode()


def cut_of(file: Path, header: Header, turn: Turn) -> dict[str, Any]:
    """Describe a mono file as one cut."""
    whole = {"id": file.stem, "start": 0.0, "duration": header.seconds, "channel": 0}
    recording = {
        "id": file.stem,
        "sources": [{"type": "file", "channels": [0], "source": str(file.absolute())}],
        "sampling_rate": header.sample_rate,
        "num_samples": header.length,
        "duration": header.seconds,
        "channel_ids": [0],
    }
    said = whole | {"recording_id": file.stem} | _said(turn)
    return whole | {"supervisions": [said], "recording": recording, "type": "MonoCut"}


def _said(turn: Turn) -> dict[str, str]:
    about = {"speaker": turn.speaker, "text": turn.words, "language": turn.language}
    return {key: value for key, value in about.items() if value is not None}

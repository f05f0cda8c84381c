"""Decide which turns, in a file or a folder of files, belong to which recording.

A recording's turns are found by their id, or else by the name of their file. Recordings of one name
each get the file whose folders are most like their own.
"""

import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from torchsep.dsp.times import Turn
from torchsep.io import rttm
from torchsep.io.finding import folders_of, shared_start
from torchsep.io.turns import SUFFIXES, TurnFile, listed, read_file

ROUNDING = 0.011  # seconds; RTTM often has hundredths, and its end is a sum of two of them


class Recording(NamedTuple):
    names: Sequence[str]  # the ids that it may have, the likeliest first
    path: Path


@dataclass
class Match:
    turns: list[Turn] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    paths: list[Path] = field(default_factory=list)  # of the files that the turns come from


class _Offer(NamedTuple):
    """The turns that one file holds under one id."""

    file: TurnFile
    id: str

    @property
    def turns(self) -> list[Turn]:
        return self.file.recordings.get(self.id) or self.file.devices.get(self.id, [])


_Claims = dict[_Offer, dict[Path, tuple[int, ...]]]  # the `_likeness` of each recording that fits


def read_folder(folder: Path, suffixes: set[str]) -> tuple[list[TurnFile], dict[Path, str]]:
    """Read the visible files at any depth. Also returns why some could not be read."""
    files, faults = [], {}
    for path in sorted(folder.rglob("*")):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if path.suffix.lower() in suffixes and not is_hidden:
            try:
                files.append(read_file(path))
            except (ValueError, OSError) as error:
                faults[path] = str(error)
    return files, faults


class TurnFiles:
    """The turns in one file, or in the files of a folder."""

    def __init__(self, path: Path) -> None:
        self.path, self._is_folder = path, path.is_dir()
        found = read_folder(path, SUFFIXES) if self._is_folder else ([read_file(path)], {})
        self._files, self._faults = found
        self._by_id: dict[str, list[_Offer]] = defaultdict(list)
        self._by_name: dict[str, list[_Offer]] = defaultdict(list)
        for file in self._files:
            for name in filter(None, [*file.recordings, *file.devices]):
                self._by_id[rttm.one_word(name)].append(_Offer(file, name))
            if len(file.recordings) <= 1:
                only = next(iter(file.recordings), "")
                self._by_name[rttm.one_word(_name_of(file.path))].append(_Offer(file, only))
        ids = (name for file in self._files for name in file.recordings)
        self.ids = list({rttm.one_word(name): name for name in ids}.values())

    def match(self, recordings: Sequence[Recording]) -> list[Match]:
        """Find each recording's turns, or the reason why they cannot be found."""
        known = {name for recording in recordings for name in _spellings(recording)}
        offers = [self._offers(recording, known, len(recordings) == 1) for recording in recordings]
        claims: _Claims = defaultdict(dict)
        for recording, offered in zip(recordings, offers, strict=True):
            for offer in offered:
                claims[offer][recording.path] = _likeness(recording.path, offer.file.path)
        return [self._chosen(*pair, claims) for pair in zip(recordings, offers, strict=True)]

    def _offers(self, recording: Recording, known: set[str], is_alone: bool) -> list[_Offer]:
        names = _spellings(recording)
        by_id = next((self._by_id[name] for name in names if name in self._by_id), [])
        by_name = next((self._by_name[name] for name in names if name in self._by_name), [])
        # A file that is named for one recording, but holds another's id, is the other's.
        by_name = [offer for offer in by_name if rttm.one_word(offer.id) not in known]
        taken = {offer.file for offer in by_id}
        offers = by_id + [offer for offer in by_name if offer.file not in taken]
        if offers or self._is_folder:
            return offers
        if is_alone and len(self.ids) == 1:
            return [_Offer(self._files[0], self.ids[0])]
        is_anyones = ("" in self.ids or not self.ids) and known.isdisjoint(self._by_name)
        return [_Offer(self._files[0], "")] if is_anyones else []

    def _chosen(self, recording: Recording, offers: list[_Offer], claims: _Claims) -> Match:
        likeness = {offer: claims[offer][recording.path] for offer in offers}
        own = [offer for offer in offers if likeness[offer] == max(claims[offer].values())]
        if not own:
            return Match(error=self._why_none(recording, offers))
        best = max(likeness[offer] for offer in own)
        match = _reconciled(own := [offer for offer in own if likeness[offer] == best], recording)
        for offer in own:
            rivals = (path for path, like in claims[offer].items() if like == best)
            if others := [str(path) for path in rivals if path != recording.path and offer.turns]:
                shared = f"its turns in {offer.file.path} also went to {listed(others, 3)}"
                match.warnings.append(f"{shared}; if that is wrong, give each its own file or id")
        stems = {offer.file.path.with_suffix("") for offer in own}
        faults = (why for path, why in self._faults.items() if path.with_suffix("") in stems)
        match.warnings += [f"{why}; that file was passed over" for why in faults]
        return match

    def _why_none(self, recording: Recording, offers: list[_Offer]) -> str:
        cause = f"the ids found are: {listed(filter(None, self.ids)) or 'none'}"
        if offers:
            cause = f"{offers[0].file.path} lies nearer to another recording of that name"
        faults = list(self._faults.values())[:3]
        return "; ".join([f"{self.path} has no turns for {recording.names[0]!r}", cause, *faults])


def _name_of(path: Path) -> str:
    """Give the recording that a file is named for. `meeting` writes NAME/turns.rttm."""
    return folders_of(path)[-1] if path.stem == "turns" and folders_of(path) else path.stem


def _spellings(recording: Recording) -> list[str]:
    """List a recording's ids as RTTM spells them, with those that its folder or CHiME gives."""
    stem, names = recording.path.stem, list(recording.names)
    names += [
        f"{folder}{mark}{stem}" for folder in folders_of(recording.path)[-1:] for mark in "/_"
    ]
    if chime := re.match(r"(S\d+)_[UP]\d+", stem):
        names += [chime[0], chime[1]]
    return list(map(rttm.one_word, names))


def _likeness(recording: Path, file: Path) -> tuple[int, ...]:
    """Rate how alike two files' places are: by the names that they share, and then their order."""
    ours, theirs = folders_of(recording), folders_of(file)
    n_shared = (Counter(ours) & Counter([*theirs, *{file.stem} - {recording.stem}])).total()
    n_closing = len(shared_start(ours[::-1], theirs[::-1]))
    return n_shared, n_closing, ours == theirs


def _reconciled(offers: list[_Offer], recording: Recording) -> Match:
    """Make one list of turns from all the files that a recording has."""
    # An edit makes a file the newest. Transcripts are used only where nothing else is.
    versions = _versions(offers)
    versions.sort(key=lambda v: (v[0].file.is_transcript, -v[0].file.path.stat().st_mtime_ns))
    agreeing = [version for version in versions if _agree(*map(_turns_in, (version, versions[0])))]
    # Of files that agree, SegLST has the most: words, unrounded times, and names with spaces.
    used = min(agreeing, key=lambda v: (v[0].file.is_transcript, v[0].file.path.suffix == ".rttm"))
    match, first = Match(_turns_in(used)), used[0].file
    for other in (version[0].file for version in versions if version not in agreeing):
        both = f"{first.path} and {other.path}"
        if other.path.suffix == first.path.suffix and other.path.parent != first.path.parent:
            return Match(error=f"{both} hold different turns for it; pass only the right one")
        is_by_kind = other.is_transcript > first.is_transcript
        why = "the second is a transcript" if is_by_kind else "it is newer"
        match.warnings.append(f"{both} disagree; the first was used, since {why}")
    if len(used) > 1:
        paths = listed(str(offer.file.path) for offer in used)
        match.warnings.append(f"its turns were joined from {paths}")
    for file, name in used:
        match.paths.append(file.path)
        match.warnings += file.warnings
        if name and rttm.one_word(name) not in _spellings(recording):
            differs = f"their id is {name!r} and not {recording.names[0]!r}"
            match.warnings.append(f"the turns in {file.path} were used, though {differs}")
    return match


def _versions(offers: list[_Offer]) -> list[list[_Offer]]:
    """Group files that are parts of one whole: of one type, side by side, and with no overlap."""
    by_kind: dict[tuple[Path, str], list[_Offer]] = defaultdict(list)
    for offer in offers:
        group = by_kind[offer.file.path.parent, offer.file.path.suffix.lower()]
        if all(offer.turns != other.turns for other in group):  # a copy adds nothing
            group.append(offer)
    versions = []
    for group in by_kind.values():
        are_parts = all(_are_parts(a.turns, b.turns) for a, b in combinations(group, 2))
        versions += [group] if are_parts else [[offer] for offer in group]
    return versions


def _turns_in(offers: list[_Offer]) -> list[Turn]:
    return [turn for offer in offers for turn in offer.turns]


def _are_parts(first: list[Turn], second: list[Turn]) -> bool:
    """Say whether two files each hold other speakers, or another stretch of time."""
    if not {turn.speaker for turn in first} & {turn.speaker for turn in second}:
        return True
    starts = (min(turn.start for turn in turns) for turns in (first, second))
    return max(starts) >= min(max(turn.end for turn in turns) for turns in (first, second))


def _agree(first: list[Turn], second: list[Turn]) -> bool:
    def spelt(turns: list[Turn]) -> list[Turn]:
        words = rttm.words_for(turn.speaker for turn in turns)
        return sorted(turn._replace(speaker=words[turn.speaker]) for turn in turns)

    return len(first) == len(second) and all(
        a.speaker == b.speaker and max(abs(a.start - b.start), abs(a.end - b.end)) < ROUNDING
        for a, b in zip(spelt(first), spelt(second), strict=True)
    )


def read_turns(path: str | os.PathLike[str], recording: str | None = None) -> list[Turn]:
    """Read who speaks when from a file.

    Args:
        path: of a file in one of the formats of docs/turns.md, or of a folder of them. The content
            decides the format.
        recording: the id of the recording, if the file holds several. A file with one id is used
            whatever it says, with a warning if it differs.

    Returns:
        The turns, in the file's order. An entry that is no turn is skipped, with a warning.

    Example:
        >>> with open("talk.rttm", "w") as file:
        ...     print("SPEAKER talk 1 0.5 2.0 <NA> <NA> ada <NA> <NA>", file=file)
        >>> torchsep.read_turns("talk.rttm")
        [Turn(speaker='ada', start=0.5, end=2.5)]
    """
    pass

    files = TurnFiles(Path(path))
    if not recording and len(files.ids) > 1:
        raise ValueError(f"{path} holds several recordings; pass one of {', '.join(files.ids)}")
    name = recording or next(iter(files.ids), "") or Path(path).stem
    (match,) = files.match([Recording([name], Path(name))])
    if match.error is not None:
        raise ValueError(match.error)
    for warning in match.warnings:
        warnings.warn(warning, stacklevel=2)
    return match.turns

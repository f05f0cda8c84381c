"""What was found of a recording's channels: findings that print as English, and their summary."""

import math
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

# Each kind of finding, with its sentence. The words in braces are those of `Finding._words`.
_REPAIRS = {
    "dead": "{channels} dead: left out",
    "noise": "{channels} only noise: left out",
    "processed": "{channels} processed from the others: left out",
    "copy": "{channels} a copy or a sum of others: left out",
    "matrixed": "{channels} sums and differences, {mixing}: unmixed",
    "level": "{channels} {decibels:.0f} dB {loud}: levelled",
    "polarity": "{channels} of opposite polarity: inverted",
    "clock": "{channels} {clock}: aligned",
    "selected": "the clearest {count} of {out_of} channels are used",
    "personal": "there is a microphone for each talker, in channels {numbers}: each speaker is "
    "taken from their own",
    "mix": "{channels} a mix of the others: unchanged",
    "clean": "{channels} free of bleed: unchanged",
}
_CHANGES = {
    "outage": "{channels} out {span}: the others are used there",
    "gain": "{channels} turned {up} by {decibels:.0f} dB at {start:.1f} s: undone",
    "drop": "{channels} {slip} at {start:.1f} s: aligned again",
    "one channel": "too few channels are live {span}: the sources are told apart by their voices "
    "alone, which is far less clean",
    "unenhanced": "too few channels are live {span}: what one of them heard is passed on as it is",
    "too quiet": "the turn {span} came out {decibels:.0f} dB quieter than channel {numbers} heard "
    "it: that channel is passed on in its place, as it is",
    "outside": "{channels} on another clock than the turns: {seconds:.0f} s of speech there lie "
    "before their start or after their end, and have no turns",
}
_BEYOND_REPAIR = {
    "array": "no track has a talker of its own, or an instrument, so there is no bleed to remove; "
    "for a microphone array, use `torchsep meeting` or `Enhancer`, and for music `Separator`",
    "one signal": "the channels hold no spatial information (they are silent, dead, or copies of "
    "each other), so the sources cannot be told apart{dead}",
    "too noisy": "{channels} only noise, so the sources cannot be told apart",
}


class RigWarning(UserWarning):
    """The warning that a recording's channels change, are no array, or are beyond repair."""

    __module__ = "torchsep"


@dataclass(frozen=True)
class Finding:
    """One flaw in a recording's channels. `str` gives it as a sentence.

    Args:
        kind: "dead", "noise", "processed" or "copy" for channels that were left out; "matrixed",
            "level", "polarity" or "clock" for ones that were corrected; "selected" for the
            clearest of many; "outage", "gain" or "drop" for a change part of the way through;
            "one channel" where a stream has no directions to go by;
            "unenhanced" or "too quiet" where a meeting's turn is a microphone as it is;
            "personal" for microphones with a talker each, "clean" for one that hears no other,
            "mix" for a recorder's mix of them, and "outside" for speech
            that lies outside the turns' clock; and "one signal", "too noisy" or "array" where
            nothing can be done.
        channels: those concerned, counted from 0. For "one signal", the dead ones.
        level: for "level", in dB above the other channels; for "gain", above what it was; and
            for "too quiet", above what the channel heard.
        offset: for "clock", the sample-time offset (STO), in seconds late. For "drop", by how
            much that changed, which is negative where samples were lost.
        drift: for "clock", the sample-rate offset (SRO), in ppm.
        out_of: for "selected", how many usable channels there were.
        start: the second of the recording from which it holds.
        end: the second up to which it holds; infinite for the recording's end.
        seconds: for "outside", how much speech that is.

    Example:
        >>> print(torchsep.Finding("level", (2,), level=-13.2))
        channel 2 is 13 dB quiet: levelled
    """

    __module__ = "torchsep"  # saved objects give the public name
    kind: str
    channels: tuple[int, ...] = ()
    level: float = 0.0
    offset: float = 0.0
    drift: float = 0.0
    out_of: int = 0
    start: float = 0.0
    end: float = math.inf
    seconds: float = 0.0

    @property
    def is_repaired(self) -> bool:
        """Whether the flaw was dealt with. If not, the sources cannot be told apart."""
        return self.kind not in _BEYOND_REPAIR

    @property
    def is_change(self) -> bool:
        """Whether it arose part of the way through. That is warned of, even though repaired."""
        return self.kind in _CHANGES

    def __str__(self) -> str:
        sentence = (_REPAIRS | _CHANGES | _BEYOND_REPAIR)[self.kind]
        return sentence.format(**vars(self) | self._words())

    def _words(self) -> dict[str, object]:
        numbers, count = ", ".join(map(str, self.channels)), len(self.channels)
        channels = f"channels {numbers} are" if count > 1 else f"channel {numbers} is"
        lag, is_up = 1000 * abs(self.offset), self.level > 0
        clock = [f"{lag:.0f} ms {'late' if self.offset > 0 else 'early'}"] if self.offset else []
        if self.drift:
            clock.append(f"drifting by {self.drift:+.0f} ppm")
        until = "on" if self.end == math.inf else f"to {self.end:.1f} s"
        return {
            "channels": channels,
            "numbers": numbers,
            "count": count,
            "dead": f" ({channels} dead)" if count else "",
            "mixing": "such as mid and side" if count == 2 else "of the microphones",
            "decibels": abs(self.level),
            "loud": "loud" if is_up else "quiet",
            "up": "up" if is_up else "down",
            "slip": f"short of {lag:.0f} ms of samples"
            if self.offset < 0
            else f"{lag:.0f} ms later",
            "clock": " and ".join(clock),
            "span": f"from {self.start:.1f} s {until}",
        }


@dataclass(frozen=True)
class Rig:
    """What was found of one recording's channels, and how they were repaired.

    Args:
        kept: the channels that the method is given.
        offsets: each of the caller's channels' sample-time offset (STO), in seconds late.
        drifts: each one's sample-rate offset (SRO), in ppm: microseconds later with each second.
        matrix: from the kept channels to those that the method sees; None changes nothing.
        derived: channels left out as made of the others, from whose images theirs are predicted.
        repairs: the findings that were repaired, in words.
        warnings: the findings that could not be, and the changes, in words.
        is_conclusive: whether the channels heard enough in common to be examined in full.
        findings: a `Finding` for each flaw.

    Example:
        >>> left, right = torchsep.demo_scene().mixture
        >>> separator = torchsep.Separator(3, 16000, preset="fast")
        >>> (finding,) = separator.separate(torch.stack([left, -right])).rig.findings
        >>> finding.kind, finding.channels
        ('polarity', (1,))
    """

    __module__ = "torchsep"  # saved objects give the public name
    kept: tuple[int, ...]
    offsets: tuple[float, ...]
    drifts: tuple[float, ...]
    matrix: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)
    derived: tuple[int, ...] = field(default=(), repr=False)
    repairs: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_conclusive: bool = field(default=True, repr=False)
    findings: tuple[Finding, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        # A rig that an earlier release saved has the words alone.
        if self.findings:
            repairs = (flaw for flaw in self.findings if flaw.is_repaired)
            warned = (flaw for flaw in self.findings if flaw.is_change or not flaw.is_repaired)
            object.__setattr__(self, "repairs", tuple(map(str, repairs)))
            object.__setattr__(self, "warnings", tuple(map(str, warned)))

    @property
    def needs_repair(self) -> bool:
        """Whether the method's channels differ from the caller's."""
        is_narrowed = len(self.kept) < len(self.offsets)
        return is_narrowed or any(finding.is_repaired for finding in self.findings)

    @property
    def is_mistimed(self) -> bool:
        """Whether any channel is on another clock than the rest."""
        return any(self.offsets) or any(self.drifts)

    def __str__(self) -> str:
        return "; ".join(self.repairs) or "nothing to repair"


def untouched(n_channels: int, *findings: Finding, is_conclusive: bool = True) -> Rig:
    """Make a rig whose channels go to the method as they are."""
    kept, zeros = tuple(range(n_channels)), (0.0,) * n_channels
    return Rig(kept, zeros, zeros, is_conclusive=is_conclusive, findings=findings)


def is_hopeless(rig: Rig) -> bool:
    """Say whether a flaw keeps the sources from being told apart."""
    return not all(finding.is_repaired for finding in rig.findings)


def is_one_signal(rig: Rig) -> bool:
    """Say whether there is one channel, or what comes to the same."""
    return len(rig.offsets) == 1 or is_hopeless(rig)


def with_findings(rig: Rig, findings: Iterable[Finding]) -> Rig:
    return replace(rig, findings=tuple(findings), repairs=(), warnings=())


def narrowed(rig: Rig, channels: Collection[int]) -> Rig:
    """Keep only those of a rig's channels. They stay levelled, but can no longer be unmixed."""
    rows = [row for row, channel in enumerate(rig.kept) if channel in channels]
    matrix = None
    if rig.matrix is not None and all(flaw.kind != "matrixed" for flaw in rig.findings):
        matrix = tuple(tuple(rig.matrix[row][column] for column in rows) for row in rows)
    return replace(rig, kept=tuple(rig.kept[row] for row in rows), matrix=matrix)


def from_plain(saved: dict[str, Any]) -> Rig:
    """Make a rig again from what `dataclasses.asdict` gave."""
    fields = dict(saved)
    findings = tuple(Finding(**finding) for finding in fields.pop("findings", ()))
    return Rig(**fields, findings=findings)


def warn_of_rig(rig: Rig) -> None:
    # A module has no other way to say that it does not beamform.
    notes = [str(finding) for finding in rig.findings if finding.kind == "personal"]
    for warning in [*notes, *rig.warnings]:
        warnings.warn(warning, RigWarning, stacklevel=4)


SAME_TIME = 0.3  # seconds; two channels place one event this closely
OF_TURNS = ("unenhanced", "too quiet")


def summary(rigs: Sequence[Rig]) -> Rig:
    """Take the last block's rig, which knows the whole timeline, and add what befell any turn."""
    rig = rigs[-1]
    if not rig.findings and (rig.repairs or rig.warnings):  # an earlier release's: words alone
        return rig
    others = [finding for finding in rig.findings if finding.kind not in OF_TURNS]
    of_turns = (finding for rig in rigs for finding in rig.findings if finding.kind in OF_TURNS)
    return with_findings(rig, [*others, *merged(of_turns)])


def merged(changes: Iterable[Finding]) -> list[Finding]:
    """Join what is one event: in several channels, or lasting over several blocks."""
    events: list[Finding] = []
    for change in sorted(changes, key=lambda change: change.start):
        for index in range(len(events))[:-9:-1]:
            if _are_one(event := events[index], change):
                channels = tuple(sorted({*event.channels, *change.channels}))
                events[index] = replace(event, channels=channels, end=max(event.end, change.end))
                break
        else:
            events.append(change)
    return events


def _are_one(first: Finding, second: Finding) -> bool:
    if first.kind == second.kind == "unenhanced":
        return second.start <= first.end
    times = (first.start, second.start), (first.end, second.end)
    is_alike = abs(first.level - second.level) < 3 and abs(first.offset - second.offset) < 2e-4
    is_together = all(math.isclose(*pair, abs_tol=SAME_TIME) for pair in times)
    return first.kind == second.kind != "too quiet" and is_alike and is_together

"""What torchsep refuses before it allocates anything large, and the checks of plain values."""

import math
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

MAX_CHANNELS = 16
MAX_MEETING_CHANNELS = 128
MAX_TRACKS = 32
MAX_FOUND_SPEAKERS = 12
MAX_SOURCES = 32
MIN_SAMPLE_RATE = 8_000
MAX_SAMPLE_RATE = 192_000
MAX_SPEAKERS = 1_000
MAX_BASES = 512
MAX_SILENT_HOURS = 6  # that the timestamps of a file may add to its samples
MAX_GIVEN_SPEAKERS = 500  # in the turns of one recording
MAX_TEXT_MIB = 128  # of a file of turns, or a list of inputs
MAX_MANIFEST_MIB = 512  # of a lhotse manifest, once it is unpacked
MAX_NESTING = 64  # levels of JSON

# The command line shows these before it imports torch.
DEFAULT_PRESET = "balanced"
DEFAULT_MODEL = "openai/whisper-large-v3-turbo"  # docs/transcripts.md says why
DEFAULT_REDUCTION = 24.0  # dB; docs/bleed.md says why


def check_fields(settings: Any, at_least_one: set[str]) -> None:
    """Check each value of a dataclass against its type."""
    for field in fields(settings):
        value = getattr(settings, field.name)
        if field.type is bool and not isinstance(value, bool):
            raise TypeError(f"{field.name} must be True or False, found {value!r}")
        if field.type is int:
            check_integer(field.name, value, int(field.name in at_least_one))
        if field.type is float:
            check_number(field.name, value)


def check_integer(name: str, value: object, least: int, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, found {value!r}")
    if not least <= int(value) <= most:
        wanted = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {wanted}, found {value}")


def check_number(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, found {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, found {value}")


def check_reduction(reduction: float) -> None:
    check_number("reduction", reduction)
    if reduction < 0:
        raise ValueError(f"reduction is in dB and must be at least 0, found {reduction}")


def check_window(window: float, hop: float) -> None:
    if not 0.002 <= window <= 2:
        raise ValueError(f"window is in seconds and must be from 0.002 to 2, found {window}")
    if not window / 32 <= hop <= window / 2:
        raise ValueError(
            f"hop is in seconds and must be from 1/32 to 1/2 of the window ({window}), found {hop}"
        )


def check_sample_rate(sample_rate: int) -> None:
    check_integer("sample_rate", sample_rate, MIN_SAMPLE_RATE, MAX_SAMPLE_RATE)


def check_switches(**switches: object) -> None:
    for name, value in switches.items():
        if not isinstance(value, bool):
            raise TypeError(f"{name} must be True or False, found {value!r}")


def check_speaker_count(n_speakers: int | None) -> None:
    if n_speakers is not None:
        check_integer("n_speakers", n_speakers, 1, MAX_FOUND_SPEAKERS)


def checked_overrides(
    presets: dict[str, Any], preset: str, overrides: dict[str, Any]
) -> dict[str, Any]:
    if not isinstance(preset, str) or preset not in presets:
        raise ValueError(f"preset must be one of {', '.join(presets)}, found {preset!r}")
    names = [field.name for field in fields(presets[preset])]
    if unknown := [name for name in overrides if name not in names]:
        raise TypeError(f"unknown setting {unknown[0]!r}; the settings are {', '.join(names)}")
    return {name: value for name, value in overrides.items() if value is not None}

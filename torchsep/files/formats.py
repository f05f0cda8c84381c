"""The file types read and written. It imports nothing heavy, since `--help` lists them."""

from typing import NamedTuple


class Format(NamedTuple):
    suffix: str
    container: str
    subtype: str
    n_bytes: int


FORMATS = {
    "wav": Format(".wav", "WAV", "FLOAT", 4),
    "wav16": Format(".wav", "WAV", "PCM_16", 2),
    "wav24": Format(".wav", "WAV", "PCM_24", 3),
    "flac": Format(".flac", "FLAC", "PCM_24", 3),
}

_SAMPLE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}


def lossless(container: str, subtype: str) -> Format | None:
    """Describe the format of a file that was read, if a result can be written in it too."""
    container = {"WAVEX": "WAV", "RF64": "WAV"}.get(container, container)
    if container in ("WAV", "FLAC", "AIFF", "CAF") and subtype in _SAMPLE_BYTES:
        return Format("", container, subtype, _SAMPLE_BYTES[subtype])
    return None


# A file with one of these names must be audio. Any other is taken if its content is.
AUDIO_SUFFIXES = {
    *(".wav", ".wave", ".rf64", ".w64", ".bwf", ".flac", ".ogg", ".oga", ".opus", ".mp3"),
    *(".aif", ".aiff", ".aifc", ".caf", ".au", ".snd", ".sph"),
    *(".m4a", ".aac", ".wma", ".amr", ".ac3", ".ape", ".wv", ".amb", ".mka", ".weba"),
    *(".mp4", ".mov", ".webm", ".mkv", ".3gp", ".mts", ".m2ts", ".mxf", ".mpg"),
}
LIST_SUFFIXES = {".txt", ".scp", ".list", ".lst"}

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

# The last row is audio that soundfile cannot read: it fails with a remedy, and is not passed over.
AUDIO_SUFFIXES = {
    *(".wav", ".wave", ".rf64", ".w64", ".bwf", ".flac", ".ogg", ".oga", ".opus", ".mp3"),
    *(".aif", ".aiff", ".aifc", ".caf", ".au", ".snd", ".sph"),
    *(".m4a", ".aac", ".wma", ".amr", ".ac3", ".ape", ".wv"),
}
LIST_SUFFIXES = {".txt", ".scp", ".list", ".lst"}

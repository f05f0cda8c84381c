"""The arguments of every command. It imports no torch, so that `--help` is quick."""

import argparse
from argparse import REMAINDER, SUPPRESS, ArgumentParser, ArgumentTypeError
from pathlib import Path
from typing import Any, NoReturn

from torchsep import __version__
from torchsep.io.formats import FORMATS
from torchsep.io.terminal import printable
from torchsep.meeting.settings import MEETING_PRESETS
from torchsep.runtime.limits import DEFAULT_MODEL, DEFAULT_PRESET, DEFAULT_REDUCTION
from torchsep.separation.settings import PRESETS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see `{self.prog} --help`)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser("torchsep", description="Split multichannel recordings into their sources.")
    parser.add_argument("--version", action="version", version=f"torchsep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_separate(commands)
    _add_meeting(commands)
    _add_debleed(commands)
    _add_enhance(commands)
    _add_utils(commands)
    _add_train(commands)
    _add_evaluate(commands)
    _add_demo(commands)
    _add_bench(commands)
    return parser


SETTING_FLAGS = {
    "n_bases": (int, "spectral bases for each source (the paper's K)"),
    "beta_extraction": (float, "beta for extracting bases"),
    "beta_detection": (float, "beta for the paper's detection"),
    "beta_estimation": (float, "beta for the activations and spatial covariances"),
    "mu": (float, "smoothing of the Wiener filter; above 0 the images no longer add up"),
    "window": (float, "STFT window in seconds"),
    "hop": (float, "STFT hop in seconds"),
    "n_iterations": (int, "outer iterations on each window"),
    "n_basis_iterations": (int, "extraction or detection steps in each outer iteration"),
    "n_estimation_iterations": (int, "estimation steps in each outer iteration"),
    "n_late_iterations": (int, "iterations of the model of late reverberation; 0 leaves it out"),
    "max_delay": (float, "largest delay between microphones, in seconds (default: 0.006, 2 m)"),
}


def _add_separate(commands: Any) -> ArgumentParser:
    more = (
        "talk.flac gives OUT/talk/source_1.wav, ..., or OUT/talk/NAME.wav for a known speaker. "
        "After any interruption, the same command finishes what is missing."
    )
    summary = "separate files, folders or lists of files"
    parser = _new_command(commands, "separate", summary, more)
    add = parser.add_argument
    add("-n", "--n-sources", type=int, metavar="N", help="how many sources (default: count them)")
    _add_preset(parser, PRESETS)
    add("--library", type=Path, metavar="FILE", help="trained speakers, to name the outputs")
    add("--speakers", metavar="A,B,C", help="the library's speakers who are in the recordings")
    add("--noise", action="store_true", help="put diffuse noise in noise.wav; -n may then be 1")
    add("--dereverberate", action="store_true", help="keep the direct sound and the first 50 ms")
    either_way = argparse.BooleanOptionalAction
    add("--moving", action=either_way, help="whether sources move (default: find out)")
    _add_corpus(parser)
    add("--compile", action="store_true", help="fuse the steps; for GPUs, as a CPU gains nothing")
    add("--batch-size", type=_positive, metavar="N", help="default: what fits in memory")
    add("--block", type=float, metavar="SECONDS", help="block for long files (default: up to 30)")
    add("--workers", type=int, default=1, metavar="N", help="reading processes (default: 1)")
    add("--seed", type=int, default=0, help="default: 0")
    settings = parser.add_argument_group("settings that override the preset")
    for name, (kind, text) in SETTING_FLAGS.items():
        settings.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="X", help=text)
    return parser


def _add_meeting(commands: Any) -> ArgumentParser:
    more = (
        "talk.flac gives, under OUT/talk, a file for each turn in turns/, a full-length track for "
        "each speaker, and turns.rttm and turns.json (SegLST). After any interruption, the same "
        "command finishes what is missing. --transcribe and --report can be added to a finished "
        "folder."
    )
    parser = _new_command(commands, "meeting", "enhance each turn of meetings", more)
    add = parser.add_argument
    text = "RTTM, SegLST, STM, WebVTT, TextGrid or whisperX's JSON (default: find the turns)"
    add("--turns", type=Path, metavar="FILE_OR_FOLDER", help=text)
    add("-n", "--n-speakers", type=int, metavar="SPEAKERS", help="default: count them")
    add("--library", type=Path, metavar="FILE", help="trained speakers, to name those found")
    text = "write the words too: transcript.txt, .json, .srt and .vtt, and `words` in turns.json"
    add("--transcribe", action="store_true", help=text)
    add("--model", metavar="NAME_OR_FOLDER", help=f"a Whisper model (default: {DEFAULT_MODEL})")
    add("--language", metavar="CODE", help="that is spoken, such as en (default: detect it)")
    add("--prompt", metavar="TEXT", help="names and terms, as the transcript should spell them")
    _add_as_array(parser)
    _add_preset(parser, MEETING_PRESETS)
    _add_corpus(parser)
    return parser


def _add_debleed(commands: Any) -> ArgumentParser:
    summary = "remove the bleed from recordings with a microphone for each talker or player"
    more = (
        "talk.wav gives OUT/talk/talk.wav. Outputs keep the inputs' names, rate, length and "
        "timecode, so that they drop back into an editor. After any interruption, the same "
        "command finishes what is missing."
    )
    parser = _new_command(commands, "debleed", summary, more)
    _add_inputs(parser)
    add = parser.add_argument
    text = f"the most that is taken from any time and frequency (default: {DEFAULT_REDUCTION:g})"
    add("--reduction", type=float, metavar="DB", help=text)
    text = "clean only these, counted from 0, and pass the others on as they are"
    add("--channels", type=_channel_list, metavar="0,2,4", help=text)
    text = "each track is a file: the files named are one recording, and so are those in a folder"
    add("--join", action="store_true", help=text)
    _add_reading(parser, repairs=False)
    _add_device(parser)
    add("--format", choices=FORMATS, help="default: each input's own, or float WAV for a lossy one")
    _add_results(parser)
    return parser


_IGNORED = "accepted and ignored: the work is done once for each stretch of a recording"
_SECONDS: dict[str, Any] = {"type": float, "metavar": "SECONDS"}


def _add_enhance(commands: Any) -> ArgumentParser:
    more = "Each turn goes to DIR/REC/REC-SPEAKER-SSSSSS_EEEEEE.flac, in hundredths of a second."
    parser = _new_command(commands, "enhance", "enhance turns, as gss does", more)
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="KIND")
    recording = _new_command(kinds, "recording", "one recording and its RTTM", more)
    recording.add_argument("recording", type=Path, metavar="RECORDING")
    recording.add_argument("rttm", type=Path, metavar="RTTM")
    recording.add_argument("--recording-id", metavar="ID", help="default: the file's name")
    cuts = _new_command(kinds, "cuts", "lhotse cut sets", more)
    cuts.add_argument("cuts_per_recording", type=Path, metavar="CUTS_PER_RECORDING")
    cuts.add_argument("cuts_per_segment", type=Path, metavar="CUTS_PER_SEGMENT")
    text = "by how much a recording's files may differ in length (at least 3 s, or 2%%)"
    cuts.add_argument("--duration-tolerance", default=0.0, help=text, **_SECONDS)
    _add_gss_options(recording)
    _add_gss_options(cuts)
    return parser


def _add_gss_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("output", type=Path, metavar="DIR")
    add("-c", "--channels", type=_channel_list, metavar="0,2,4", help="counted from 0")
    add("-i", "--bss-iterations", type=_positive, metavar="N", help="default: the preset's")
    for name, text in (("wpe", "dereverberation"), ("garbage-class", "a class for noise")):
        dest, without = name.replace("-", "_"), f"no {text.removeprefix('a ')}"
        text = f"{text} (the default)"
        add(f"--use-{name}", dest=dest, action="store_true", default=True, help=text)
        add(f"--no-{name}", dest=dest, action="store_false", default=SUPPRESS, help=without)
    for name, default, text in (
        ("--context-duration", 15.0, "audio used around a lone turn"),
        ("--min-segment-length", 0.0, "shorter turns are dropped"),
        ("--max-segment-length", 15.0, "longer turns are cut"),
    ):
        add(name, default=default, help=f"{text} (default: {default:g})", **_SECONDS)
    add("--max-batch-duration", help=_IGNORED, **_SECONDS)
    for name in ("--max-batch-cuts", "--num-buckets", "--num-workers"):
        add(name, type=int, metavar="N", help=_IGNORED)
    add("--profiler-output", type=Path, metavar="FILE", help="write cProfile's statistics there")
    add("-o", "--enhanced-manifest", type=Path, metavar="FILE", help="the outputs' lhotse cut set")
    add("--force-overwrite", action="store_true", help="make every segment again, edited ones too")
    _add_reading(parser)
    _add_as_array(parser)
    _add_preset(parser, MEETING_PRESETS)
    _add_device(parser)
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_utils(commands: Any) -> ArgumentParser:
    parser = _new_command(commands, "utils", "helpers for the recipes of gss")
    helpers = parser.add_subparsers(dest="helper", required=True, metavar="HELPER")
    summary = "write RTTM as a lhotse supervision set"
    add = _new_command(helpers, "rttm-to-supervisions", summary).add_argument
    add("rttm", type=Path, metavar="RTTM", help="a file, or a folder searched at any depth")
    add("output", type=Path, metavar="OUT")
    text = "each supervision gets channels 0 to N-1 (default: 1)"
    add("-c", "--channels", type=_positive, default=1, metavar="N", help=text)
    add("--overwrite", action="store_true", help=_EDITED)
    more = "segments.jsonl.gz gives DIR/segments.1.jsonl.gz, ... Each part is a stretch of time."
    add = _new_command(helpers, "split", "split a cut set into parts", more).add_argument
    add("n_parts", type=_positive, metavar="N")
    add("manifest", type=Path, metavar="MANIFEST")
    add("output", type=Path, metavar="DIR")
    add("--overwrite", action="store_true", help=_EDITED)
    summary = "fail if run.pl would start more jobs than this machine has GPUs"
    add = _new_command(helpers, "gpu_check", summary).add_argument
    add("n_jobs", type=_positive, metavar="JOBS")
    add("launcher", metavar="CMD", help="Kaldi's run.pl, queue.pl, ...")
    add("launcher_options", nargs=REMAINDER, metavar="...", help="ignored")
    return parser


def _add_train(commands: Any) -> ArgumentParser:
    more = "SPEAKERS_DIR holds one subfolder of clean speech for each speaker."
    parser = _new_command(commands, "train", "train a library of speakers", more)
    add = parser.add_argument
    add("folder", type=Path, metavar="SPEAKERS_DIR")
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="e.g. voices.safetensors")
    add("--n-bases", type=int, default=35, metavar="K", help="for each speaker (default: 35)")
    add("--beta", type=float, default=0.9, help="default: 0.9")
    add("--window", type=float, default=0.128, metavar="SECONDS", help="default: 0.128")
    add("--n-iterations", type=int, default=100, metavar="N", help="default: 100")
    add("--sample-rate", type=int, metavar="HZ", help="default: the lowest among the files")
    add("--seed", type=int, default=0, help="default: 0")
    add("--overwrite", action="store_true", help="replace an existing library")
    _add_device(parser)
    return parser


def _add_evaluate(commands: Any) -> ArgumentParser:
    more = "Prints the image metrics, and the source metrics of the first channel, in dB."
    parser = _new_command(commands, "evaluate", "score estimates against true images", more)
    files: dict[str, Any] = {"nargs": "+", "type": Path, "required": True, "metavar": "FILE"}
    parser.add_argument("--reference", help="true images", **files)
    parser.add_argument("--estimate", help="separated images, in any order", **files)
    return parser


def _add_demo(commands: Any) -> ArgumentParser:
    summary = "separate three synthesised voices, and enhance their meeting"
    parser = _new_command(commands, "demo", summary)
    default = Path("torchsep-demo")
    parser.add_argument("-o", "--output", type=Path, default=default, help="default: %(default)s")
    _add_preset(parser, PRESETS)
    _add_device(parser)
    parser.add_argument("--overwrite", action="store_true", help=_EDITED)
    return parser


def _add_bench(commands: Any) -> ArgumentParser:
    summary = "find the device, batch size and preset for this machine"
    parser = _new_command(commands, "bench", summary)
    add = parser.add_argument
    add("--seconds", type=_positive, default=6, help="of each test mixture (default: 6)")
    add("--repeats", type=_positive, default=2, help="timings of each case (default: 2)")
    add("--compile", action="store_true", help="time the compiled steps, which are for GPUs")
    add("--device", help="time this device alone (default: all that are present)")
    return parser


_EDITED = "replace this command's outputs even where they were edited"


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise ArgumentTypeError(f"must be a positive integer, found {text!r}")
    return int(text)


def _channel_list(text: str) -> tuple[int, ...]:
    words = [word.strip() for word in text.split(",")]
    if not all(map(str.isdecimal, words)) or len(set(map(int, words))) < len(words):
        wanted = "different channel numbers, counted from 0, such as 0,2,4"
        raise ArgumentTypeError(f"must be {wanted}, found {text!r}")
    return tuple(map(int, words))


def _new_command(commands: Any, name: str, summary: str, more: str = "") -> ArgumentParser:
    description = f"{summary[0].upper()}{summary[1:]}. {more}"
    parser: ArgumentParser = commands.add_parser(name, help=summary, description=description)
    return parser


def _add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:1, mps, ... (default: CUDA if present)")


def _add_preset(parser: ArgumentParser, choices: Any) -> None:
    text = f"default: {DEFAULT_PRESET}"
    parser.add_argument("--preset", choices=choices, default=DEFAULT_PRESET, help=text)


def _add_reading(parser: ArgumentParser, repairs: bool = True) -> None:
    """Add the arguments that say how a recording's files become channels, and what is repaired."""
    text = "take every audio track of a file, such as an MKV or a MOV, as channels"
    parser.add_argument("--all-tracks", action="store_true", help=text)
    padding = parser.add_mutually_exclusive_group()
    for flag, side, cause in (
        ("--pad", "end", "stopped early"),
        ("--pad-start", "start", "began late"),
    ):
        text = f"accept files of unequal length: the shorter {cause}, and get silence at the {side}"
        padding.add_argument(flag, dest="pad", action="store_const", const=side, help=text)
    if repairs:
        text = "take the channels as they are, flaws and all"
        parser.add_argument("--no-repair", action="store_true", help=text)


def _add_inputs(parser: ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "audio, a folder, or a list (.txt, .scp)"
    add("inputs", nargs="+", type=Path, metavar="INPUT", help=kinds)
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the output folder")


def _add_as_array(parser: ArgumentParser) -> None:
    text = "beamform every turn, even where each talker has a microphone"
    parser.add_argument("--as-array", action="store_true", help=text)


def _add_results(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--overwrite",
        action="store_true",
        help="replace results that are out of date or were edited",
    )
    add("--report", action="store_true", help="write report.html beside each result")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_corpus(parser: ArgumentParser) -> None:
    """Add the arguments of every command that turns recordings into output folders."""
    _add_inputs(parser)
    add = parser.add_argument
    add("--channels", type=_channel_list, metavar="0,2,4", help="use only these, counted from 0")
    text = "each microphone is a file: the files named are one recording, and so are those in "
    text += "a folder whose names differ in a closing number (A.CH1.wav, A.CH2.wav)"
    add("--join", action="store_true", help=text)
    _add_reading(parser)
    _add_device(parser)
    add("--format", choices=FORMATS, default="wav", help="default: wav, 32-bit float")
    _add_results(parser)

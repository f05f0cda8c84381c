"""`torchsep separate`"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsep.cli import options
from torchsep.separation.settings import PRESETS

if TYPE_CHECKING:
    from torchsep.corpus.results import Description
    from torchsep.separator import Separator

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


def add_to(commands: Any) -> ArgumentParser:
    more = (
        "talk.flac gives OUT/talk/source_1.wav, ..., or OUT/talk/NAME.wav for a known speaker. "
        "After any interruption, the same command finishes what is missing."
    )
    summary = "separate files, folders or lists of files"
    parser = options.new_command(commands, "separate", summary, more)
    add = parser.add_argument
    add("-n", "--n-sources", type=int, metavar="N", help="how many sources (default: count them)")
    options.add_preset(parser, PRESETS)
    add("--library", type=Path, metavar="FILE", help="trained speakers, to name the outputs")
    add("--speakers", metavar="A,B,C", help="the library's speakers who are in the recordings")
    add("--noise", action="store_true", help="put diffuse noise in noise.wav; -n may then be 1")
    add("--dereverberate", action="store_true", help="keep the direct sound and the first 50 ms")
    add("--moving", action="store_true", help="let the sources move slowly")
    options.add_corpus(parser)
    add("--compile", action="store_true", help="fuse the steps; for GPUs, as a CPU gains nothing")
    add("--batch-size", type=options.positive, metavar="N", help="default: what fits in memory")
    add("--block", type=float, metavar="SECONDS", help="block for long files (default: up to 30)")
    add("--workers", type=int, default=1, metavar="N", help="reading processes (default: 1)")
    add("--seed", type=int, default=0, help="default: 0")
    settings = parser.add_argument_group("settings that override the preset")
    for name, (kind, text) in SETTING_FLAGS.items():
        settings.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="X", help=text)
    return parser


def run(args: Namespace) -> int:
    from torchsep import plots
    from torchsep.cli import corpus_run
    from torchsep.corpus.runner import Runner
    from torchsep.pages.report import can_report
    from torchsep.separation.configuration import Guide
    from torchsep.tasks.separation import Separating

    if args.report and not can_report():
        raise ImportError(f"--report: {plots.MISSING}")
    if args.block is not None and not 4 <= args.block < float("inf"):
        raise ValueError(f"--block is in seconds and must be at least 4, found {args.block}")
    if args.workers < 0:
        raise ValueError(f"--workers must be at least 0, found {args.workers}")
    rank, device = corpus_run.begin(args)
    separator = _separator(args).to(device)
    config, guide = separator.configuration, Guide(separator.bases, separator.voiceprints)
    chosen = args.format, args.report, args.block, args.batch_size, args.workers
    description = _description(args, separator)
    task = Separating(description, config, guide, device, *chosen, rank.sharing(device))
    with rank.leaving_together(), corpus_run.store_of(args) as store:
        jobs = corpus_run.find_jobs(args, store, rank)
        tally = Runner(task, store, rank, device, args.quiet).run(jobs)
    return corpus_run.finish(args, rank, tally, "separated")


def _separator(args: Namespace) -> "Separator":
    from torchsep.library import Library
    from torchsep.runtime import limits
    from torchsep.separator import Separator

    names = None if args.speakers is None else list(map(str.strip, args.speakers.split(",")))
    passed = ("preset", "noise", "dereverberate", "moving", "seed", *SETTING_FLAGS)
    chosen: dict[str, Any] = {name: getattr(args, name) for name in passed}
    chosen |= {"library": args.library and Library.load(args.library), "speakers": names}
    rate = limits.MIN_SAMPLE_RATE  # each file has its own
    separator = Separator(args.n_sources, rate, repair=not args.no_repair, **chosen)
    return separator.compile() if args.compile else separator


def _description(args: Namespace, separator: "Separator") -> "Description":
    from torchsep.cli.corpus_run import reading_settings
    from torchsep.corpus.results import Description, content_hash

    chosen = {"preset": args.preset, "n_sources": separator.n_sources}
    chosen["speakers"] = separator.speakers
    chosen["library"] = args.library and content_hash(args.library)
    chosen |= {key: getattr(args, key) for key in ("seed", "format", "block", "report", "channels")}
    settings = asdict(separator.settings)
    defaulted = [name for name in settings if getattr(args, name, None) is None]
    switches = {key: vars(args)[key] for key in ("no_repair", "noise", "dereverberate", "moving")}
    defaulted += [name for name, is_set in switches.items() if not is_set]
    return Description(chosen | switches | settings | reading_settings(args), defaulted)

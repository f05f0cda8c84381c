"""`torchsep demo`"""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from torchsep import plots
from torchsep.cli import meeting as meeting_command
from torchsep.cli.parser import build_parser
from torchsep.cli.reports import can_report, separation_report
from torchsep.demo import demo_meeting, demo_scene
from torchsep.io.pages import wav_of
from torchsep.io.terminal import say, warn_of
from torchsep.jobs.replacing import Rule
from torchsep.jobs.store import save_files
from torchsep.metrics import image_sdr
from torchsep.results import source_labels
from torchsep.runtime.devices import choose_device
from torchsep.separator import Separator


def run(args: Namespace) -> int:
    mixture, reference, _, sample_rate = demo_scene()
    device, count = choose_device(args.device), len(reference)
    say(f"Separating {count} synthesised voices in a simulated room, from 2 microphones.")
    separator = Separator(count, sample_rate, preset=args.preset)
    result = separator.separate(mixture.to(device), costs=True)
    images = result.images.cpu()
    before = image_sdr(reference, mixture.expand_as(reference) / count).mean()
    say(f"SDR before: {before:5.2f} dB (the mixture over {count})")
    say(f"SDR after:  {image_sdr(reference, images).mean():5.2f} dB")
    names = ["mixture", *source_labels(None, count)]
    sounds = zip(names, [mixture, *images], strict=True)
    files = {f"{name}.wav": wav_of(audio, sample_rate, "FLOAT") for name, audio in sounds}
    files["meeting.wav"] = wav_of(demo_meeting().mixture, sample_rate)
    if can_report():
        settings = {"preset": args.preset, **asdict(separator.settings)}
        title = "torchsep demo: three synthesised voices"
        files["report.html"] = separation_report(
            title, mixture, result, settings, reference
        ).encode()
    paths = {args.output / name: data for name, data in files.items()}
    warn_of(save_files(paths, Rule("demo", args.overwrite)))
    for path in paths:
        say(f"wrote {path}{': open it to listen and look' if path.suffix == '.html' else ''}")
    if not can_report():
        say(f"No report page was written, because {plots.MISSING}.")
    return _meeting(args, args.output / "meeting.wav")


def _meeting(args: Namespace, path: Path) -> int:
    scene = "a simulated meeting of 3 voices, from 4 microphones"
    say(f"Finding and enhancing the turns of {scene}.")
    arguments = [f"--output={args.output}", "--report", str(path.absolute())]
    arguments += ["--overwrite"] if args.overwrite else []
    arguments += [f"--device={args.device}"] if args.device else []
    if not (status := meeting_command.run(build_parser().parse_args(["meeting", *arguments]))):
        say(f"wrote {args.output / 'meeting' / 'report.html'}: each turn, before and after")
    return status

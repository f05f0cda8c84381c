"""`torchsep demo`"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchsep.arguments.presets import PRESETS
from torchsep.cli import meeting as meeting_command
from torchsep.cli import options
from torchsep.runtime.terminal import say


def add_to(commands: Any) -> ArgumentParser:
    summary = "separate three synthesised voices, and enhance their meeting"
    parser = options.new_command(commands, "demo", summary)
    default = Path("torchsep-demo")
    parser.add_argument("-o", "--output", type=Path, default=default, help="default: %(default)s")
    options.add_preset(parser, PRESETS)
    options.add_device(parser)
    return parser


def run(args: Namespace) -> int:
    import soundfile

    from torchsep import plots
    from torchsep.demo import demo_scene
    from torchsep.metrics import image_sdr
    from torchsep.pages.report import can_report, render
    from torchsep.results import source_labels
    from torchsep.runtime.devices import choose_device
    from torchsep.separator import Separator

    mixture, reference, _, sample_rate = demo_scene()
    device, count = choose_device(args.device), len(reference)
    args.output.mkdir(parents=True, exist_ok=True)
    say(f"Separating {count} synthesised voices in a simulated room, from 2 microphones.")
    separator = Separator(count, sample_rate, preset=args.preset)
    result = separator.separate(mixture.to(device), costs=True)
    images = result.images.cpu()
    before = image_sdr(reference, mixture.expand_as(reference) / count).mean()
    say(f"SDR before: {before:5.2f} dB (the mixture over {count})")
    say(f"SDR after:  {image_sdr(reference, images).mean():5.2f} dB")
    names = ["mixture", *source_labels(None, count)]
    for name, audio in zip(names, [mixture, *images], strict=True):
        with (path := args.output / f"{name}.wav").open("wb") as file:
            soundfile.write(file, audio.T.numpy(), sample_rate, "FLOAT", format="WAV")
        say(f"wrote {path}")
    if can_report():
        settings = {"preset": args.preset, **asdict(separator.settings)}
        title = "torchsep demo: three synthesised voices"
        page = render(title, mixture, result, settings, reference)
        (args.output / "report.html").write_text(page, "utf-8")
        say(f"wrote {args.output / 'report.html'}: open it to listen and look")
    else:
        say(f"No report page was written, because {plots.MISSING}.")
    return _meeting(args)


def _meeting(args: Namespace) -> int:
    import soundfile

    from torchsep.demo import demo_meeting

    meeting, path = demo_meeting(), args.output / "meeting.wav"
    with path.open("wb") as file:
        soundfile.write(file, meeting.mixture.T.numpy(), meeting.sample_rate, format="WAV")
    scene = "a simulated meeting of 3 voices, from 4 microphones"
    say(f"Finding and enhancing the turns of {scene}.")
    arguments = [f"--output={args.output}", "--report", "--overwrite", str(path.absolute())]
    arguments += [f"--device={args.device}"] if args.device else []
    meeting_command.add_to((parser := ArgumentParser()).add_subparsers(dest="command"))
    if not (status := meeting_command.run(parser.parse_args(["meeting", *arguments]))):
        say(f"wrote {args.output / 'meeting' / 'report.html'}: each turn, before and after")
    return status

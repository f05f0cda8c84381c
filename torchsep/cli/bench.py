"""`torchsep bench`"""

from argparse import ArgumentParser, Namespace
from typing import Any

from torchsep.cli import options


def add_to(commands: Any) -> ArgumentParser:
    summary = "find the device, batch size and preset for this machine"
    parser = options.new_command(commands, "bench", summary)
    add = parser.add_argument
    add("--seconds", type=options.positive, default=6, help="of each test mixture (default: 6)")
    add("--repeats", type=options.positive, default=2, help="timings of each case (default: 2)")
    add("--compile", action="store_true", help="time the compiled steps, which are for GPUs")
    add("--device", help="time this device alone (default: all that are present)")
    return parser


def run(args: Namespace) -> int:
    from torchsep.runtime.devices import choose_device, present_devices
    from torchsep.tasks.bench import time_presets

    devices = [choose_device(args.device)] if args.device else present_devices()
    time_presets(devices, args.seconds, args.repeats, args.compile)
    return 0

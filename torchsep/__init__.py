"""Split a multichannel recording into its sources.

Names are imported on first use, so that `torchsep --help` does not wait for torch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchsep.jobs.migrations import register_pickled_classes

if TYPE_CHECKING:
    from torchsep import functional, metrics, plots
    from torchsep.debleeder import Debleeder
    from torchsep.demo import demo_meeting, demo_scene, demo_speech
    from torchsep.enhancer import Enhancer
    from torchsep.library import Library
    from torchsep.results import Model, Separation
    from torchsep.separator import Separator
    from torchsep.transcription.pipeline import transcribe


__version__ = "0.3.0"
__all__ = ["Enhancer", "Finding", "Grid", "Library", "Model", "Rig", "RigWarning", "Separation"]
__all__ += ["Separator", "Turn", "demo_meeting", "demo_scene", "demo_speech", "functional"]
__all__ += ["Debleeder", "keeping_freed_memory", "metrics", "plots", "read_turns", "transcribe"]

_HOMES = {
    "rig.findings": ("Finding", "Rig", "RigWarning"),
    "debleeder": ("Debleeder",),
    "demo": ("demo_meeting", "demo_scene", "demo_speech"),
    "enhancer": ("Enhancer",),
    "library": ("Library",),
    "dsp.stft": ("Grid",),
    "results": ("Model", "Separation"),
    "runtime.memory": ("keeping_freed_memory",),
    "separator": ("Separator",),
    "transcription.pipeline": ("transcribe",),
    "dsp.times": ("Turn",),
    "io.matching": ("read_turns",),
}

register_pickled_classes()
if "torch" in sys.modules:  # so that `torch.export.load` finds the operators
    import_module("torchsep.separation.export")
    import_module("torchsep.meeting.export")


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"torchsep.{home}"), name)
    if name in __all__:
        return import_module(f"torchsep.{name}")
    raise AttributeError(f"module 'torchsep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

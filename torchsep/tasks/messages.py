"""What several tasks say."""

import math

ONE_CHANNEL = (
    "it has one channel, which holds no directions; if each microphone is a file of its own, "
    "pass --join, or put their paths on one line of a list"
)


def gain_notes(gain: float) -> list[str]:
    if gain == 1:
        return []
    return [f"a gain of {20 * math.log10(gain):.2f} dB keeps the outputs from clipping"]

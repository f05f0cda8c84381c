"""Make the package's demo audio: `python -m benchmarks.scenes.demo`. It needs espeak-ng.

The speech is synthesised and the room is simulated. The training sentences do not occur in the
mixture, and one trained voice does not speak in it.
"""

import io
import subprocess
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile
from scipy import signal

SAMPLE_RATE, SECONDS = 16000, 6
VOICES = {"high": "en-us+f4", "low": "en-gb", "middle": "en-us+f2", "absent": "en-us+m7"}
SPOKEN = {
    "high": "Two microphones stand on a table, and three voices reach them at once. "
    "Listen to the first.",
    "low": "Every wall sends back an echo. "
    "The nearer microphone hears me a moment before the other.",
    "middle": "A short delay is all it takes, to tell who is speaking, "
    "and to pull each voice apart.",
}
TRAINING = (
    "Rain fell on the quiet harbour while the fishing boats came home. "
    "Please bring five yellow boxes and a jug of fresh water. "
    "The judge thought her answer was both unusual and very good."
)
AZIMUTHS = (45, 95, 140)


def speak(name: str, text: str) -> np.ndarray:
    command = ["espeak-ng", "--stdout", "-s", "150", "-v", VOICES[name], text]
    audio, rate = soundfile.read(io.BytesIO(subprocess.check_output(command)))
    audio = signal.resample_poly(audio, SAMPLE_RATE, rate)
    return 0.05 * audio / audio.std()


def main() -> None:
    here, size = Path(__file__).parents[2] / "torchsep" / "assets", [4.45, 3.35, 2.5]
    absorption, order = pra.inverse_sabine(0.2, size)
    room = pra.ShoeBox(size, fs=SAMPLE_RATE, materials=pra.Material(absorption), max_order=order)
    room.add_microphone_array(np.array([[2.1, 2.3], [1.4, 1.4], [1.4, 1.4]]))
    for (name, text), angle in zip(SPOKEN.items(), np.radians(AZIMUTHS), strict=True):
        room.add_source([2.2 + np.cos(angle), 1.4 + np.sin(angle), 1.4], signal=speak(name, text))
    images = room.simulate(return_premix=True)[..., : SECONDS * SAMPLE_RATE]
    images *= 0.8 / np.abs(images.sum(0)).max()
    for name, image in zip(SPOKEN, images, strict=True):
        soundfile.write(here / f"image_{name}.flac", image.T, SAMPLE_RATE)
    for name in VOICES:
        soundfile.write(here / f"speech_{name}.flac", speak(name, TRAINING), SAMPLE_RATE)


if __name__ == "__main__":
    main()

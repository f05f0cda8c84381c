"""A simulated panel: three synthesised voices at a table, each 15 cm from a microphone."""

import torch

from tests.helpers import noise
from torchsep import Turn, demo, demo_speech

NAMES = ["low", "high", "middle"]
AGENDA = [("low", 0.5, 4.5), ("high", 3.5, 8.0), ("middle", 9.0, 13.0), ("low", 11.0, 11.6)]
AGENDA += [("high", 14.0, 17.0), ("low", 17.5, 21.0), ("middle", 20.0, 23.0)]


class Panel:
    def __init__(self):
        self.turns, speech, used = [Turn(*turn) for turn in AGENDA], demo_speech(), [4000] * 3
        self.dry = torch.zeros(3, 24 * 16000)
        for turn in self.turns:
            track, samples = self.place(turn)
            length = samples.stop - samples.start
            self.dry[track, samples] = speech[turn.speaker][0][0, used[track] :][:length]
            used[track] += length
        mouths = torch.tensor([[3.4, 2.1, 1.2], [2.4, 2.9, 1.3], [2.3, 1.5, 1.2]])
        microphones = mouths - torch.tensor([0, 0, 0.15])
        taps = demo.room_responses(torch.tensor([5.6, 4.4, 2.7]), mouths, microphones, 0.35, 16000)
        images = demo.convolved(self.dry, taps)
        self.images = 0.7 * images / images.sum(0).abs().max()  # (talker, microphone, time)
        self.own = self.images.diagonal().T.clone()
        self.hiss = 2e-4 * noise(*self.own.shape)
        self.tracks = self.images.sum(0) + self.hiss

    @staticmethod
    def place(turn):
        return NAMES.index(turn[0]), slice(round(turn[1] * 16000), round(turn[2] * 16000))

    def call(self, bleed=0.0):
        """The tracks with so much of their bleed."""
        return self.own + bleed * (self.images.sum(0) - self.own) + self.hiss

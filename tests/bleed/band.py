"""A simulated band, with a microphone each."""

import numpy as np
import torch

from benchmarks.scenes.players import Piece
from tests.helpers import noise
from torchsep import demo


class Band:
    """Four synthesised singers in harmony, a piano and a bass, each 20 cm from a microphone."""

    PLAYERS = "soprano", "alto", "tenor", "baritone", "piano", "bass"

    def __init__(self, players=PLAYERS, seed=0):
        piece = Piece(np.random.default_rng(seed), 24)
        self.dry = torch.tensor(np.stack([*map(piece.played_by, players)])).float()
        angles = torch.arange(len(players)) * 2 * torch.pi / len(players)
        self._places = torch.stack(
            [3.6 + 1.3 * angles.cos(), 3 + 1.3 * angles.sin(), 1.4 + 0 * angles], 1
        )
        self.images = images = self.images_at(self._places - torch.tensor([0, 0, 0.2]))
        self.own = images.diagonal().T + 1e-4 * noise(*self.dry.shape)
        self.bleed = images.sum(0) - images.diagonal().T
        self.tracks = self.own + self.bleed

    def images_at(self, microphones):
        taps = demo.room_responses(
            torch.tensor([8, 6.5, 3.4]), self._places, microphones, 0.5, 16000
        )
        images = demo.convolved(self.dry, taps)
        return 0.5 * images / images.sum(0).abs().max()

"""Enhance the speech that was found in a block, to sample the voice in each place again.

A cluster's voice is heard before it is known who else is there. By now everyone has competed for
the block, so more of the frames are usable and fewer are someone else's.
"""

import torch
from torch import Tensor

from torchsep.algorithm.diarization.beams import clear_frames
from torchsep.algorithm.diarization.blocks import Block
from torchsep.algorithm.diarization.evidence import Evidence
from torchsep.algorithm.diarization.places import Place
from torchsep.algorithm.diarization.points import smoothed
from torchsep.algorithm.diarization.voices import FEWEST_FRAMES

CLEAR = 0.15  # of a person's clearest frame, for a frame of their speech to be sampled
STAY = 15  # frames, over which the place that someone speaks from is judged


def sample_speech(
    block: Block, groups: list[list[Place]], evidence: Evidence, speech: Tensor
) -> None:
    """Give each person's places a sample of their `speech`, which is (person, frame)."""
    activities = evidence.activities
    wholes = torch.stack([activity.sum(0) for activity in activities])
    clear = speech & clear_frames(wholes, CLEAR)
    for group, activity, whole, is_clear in zip(groups, activities, wholes, clear, strict=True):
        nearest = smoothed(activity, STAY).argmax(0)
        for index, place in enumerate(group):
            if len(frames := (is_clear & (nearest == index)).nonzero()[:, 0]) >= FEWEST_FRAMES:
                place.add_sample(block.beams.voice(frames, whole))

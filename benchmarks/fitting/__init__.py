"""Fit the regressions that torchsep ships: `counting` for sources, and `diarization`."""

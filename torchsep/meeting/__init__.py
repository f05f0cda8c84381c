"""Enhance the turns of a meeting by guided source separation: WPE, cACGMM masks, a beamformer."""

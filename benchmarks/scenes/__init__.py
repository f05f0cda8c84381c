"""Make the scenes that torchsep is measured on: `python -m benchmarks.scenes SET OUT`.

A scene is named KIND_MICSxTALKERS, and its files are at 16 kHz:

    NAME_mix.wav          what the microphones heard
    NAME_sim_K.wav        talker K's image; what the images leave of the mixture is noise
    NAME_early_K.wav      talker K with only the first 50 ms of the room's response
    NAME.rttm, NAME.json  who speaks when, and their words as SegLST; talker K is `sK`

A seed stands for its scenes, so the order in which random numbers are drawn must not change.
"""

"""What torchsep refuses, before it allocates anything large."""

MAX_CHANNELS = 16
MAX_MEETING_CHANNELS = 128
MAX_TRACKS = 32
MAX_FOUND_SPEAKERS = 12
MAX_SOURCES = 32
MIN_SAMPLE_RATE = 8_000
MAX_SAMPLE_RATE = 192_000
MAX_SPEAKERS = 1_000
MAX_BASES = 512
MAX_SILENT_HOURS = 6  # that the timestamps of a file may add to its samples

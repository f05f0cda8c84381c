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
MAX_GIVEN_SPEAKERS = 500  # in the turns of one recording
MAX_TEXT_MIB = 128  # of a file of turns, or a list of inputs
MAX_MANIFEST_MIB = 512  # of a lhotse manifest, once it is unpacked
MAX_NESTING = 64  # levels of JSON

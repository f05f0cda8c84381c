"""A microphone each: find whose track is whose, and remove what bleeds between them."""

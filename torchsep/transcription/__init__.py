"""From enhanced turns to their words, around any speech recogniser."""

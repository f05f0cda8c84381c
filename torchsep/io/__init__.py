"""Files and terminals: audio, lists, turns, cut sets and pages."""

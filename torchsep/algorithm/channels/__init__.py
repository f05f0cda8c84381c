"""Look after the channels before the start: repair a flawed rig, and dereverberate."""

"""The recording rig: examine its channels and clocks, follow their changes, and repair them."""

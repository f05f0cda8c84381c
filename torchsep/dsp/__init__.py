"""Signal processing with no state: the transforms, models and filters that all features share."""

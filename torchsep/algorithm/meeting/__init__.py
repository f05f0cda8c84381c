"""People who take turns: guided masks, and a filter for each turn."""

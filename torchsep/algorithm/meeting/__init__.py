"""People who take turns: finding the turns, guided masks, and a filter for each turn."""

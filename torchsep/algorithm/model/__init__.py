"""The paper's loop, and the models of each source's variance."""

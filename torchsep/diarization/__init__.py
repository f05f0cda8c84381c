"""Who speaks when: spatial clusters, the speakers that they belong to, and their speech."""

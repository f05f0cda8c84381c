"""Who speaks when: spatial clusters, the people that they belong to, and their speech."""

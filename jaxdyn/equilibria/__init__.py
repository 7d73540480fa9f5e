"""Find fixed points, link them into branches, and follow those."""

"""``denoise``: from any array to a tuned solution, in the array's own layout and units."""

"""Frames or bands that share a picture but not its noise."""

"""Images to try things on: phantoms and BSD."""

KINDS = ("objects", "walls", "grains")
"""Of scenes: objects on a background, cells within walls, and grains that fill the picture."""

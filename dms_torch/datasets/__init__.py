"""Images to try things on: phantoms and BSD."""

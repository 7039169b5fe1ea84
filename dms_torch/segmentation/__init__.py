"""From an image and its borders to labels, outlines and measures."""

"""The napari plugin. Only ``work`` imports torch, and it is imported off the interface's thread."""

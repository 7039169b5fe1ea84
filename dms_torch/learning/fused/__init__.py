"""The filter stages as one CPU kernel, for inference. ``stages.py`` states what it computes."""

"""The trainable layer, the unrolled network, their losses and their weights."""

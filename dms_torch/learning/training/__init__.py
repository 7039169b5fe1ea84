"""Training the networks, and adapting them to noisy images."""

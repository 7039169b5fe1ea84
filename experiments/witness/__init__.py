"""Training the witness that tells noise from picture."""

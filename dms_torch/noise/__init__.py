"""What noise an image has: the model, its estimators, and a simulator."""

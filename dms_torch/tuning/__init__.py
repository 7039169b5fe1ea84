"""Choosing β and λ without the truth: the noise level, SURE and SUGAR, and the searches."""

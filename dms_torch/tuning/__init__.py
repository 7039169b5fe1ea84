"""Choosing β and λ without the truth: SURE and SUGAR, and the searches."""

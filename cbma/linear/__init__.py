"""Conjugate Gaussian linear models, with exact sets."""

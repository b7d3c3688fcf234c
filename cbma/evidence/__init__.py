"""Estimates of a marginal likelihood."""

"""Predictors built from posterior draws."""

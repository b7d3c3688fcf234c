"""Estimates of a model's log marginal likelihood, from its log posterior density.

Modules:

    _estimate  Evidence, which both methods return
    _bounds    maps bounded parameters to the whole line, where both methods work
    _bridge    bridge sampling, from draws
    _laplace   Laplace's approximation, from the mode
"""

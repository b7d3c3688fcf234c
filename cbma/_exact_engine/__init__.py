"""Ranks and sets of conjugate models.

    PackedModels + an Update for the new rows -> a RowWorker -> ranks, or pieces

The models:

    packed             as the kernels read them
    layout             the structs and constants of that layout
    update             what a new row does to any model
    rank_one           adds one to linear models
    covariance_update  adds one to Gaussian processes

The search:

    entry              the entry points, and ranks on a grid
    rows               the worker that takes one new row at a time
    spans              what an interval of y is to each transform
    tree               the training rows, sorted by score, in nested runs
    rests              the tree of some models, with bounds on the light ones
    search/            the ways of finding a set
    classes            the ranks of labels

The Bayesian predictions:

    mixture            their distribution function and quantiles
"""

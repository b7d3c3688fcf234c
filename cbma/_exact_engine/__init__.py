"""Ranks and sets of conjugate models.

PackedModels + an Update for the new rows -> a RowWorker -> ranks, or pieces

packed       the models as the kernels read them, and the tree of their training rows
layout       the structs and constants of that layout
update       what a new row does to any model, and to Gaussian processes
rank_one     what it does to linear models
rows         the worker that takes one new row at a time
entry        the entry points, and ranks on a grid
search       branch and bound over y and the tree
closed_form  the set of one untransformed linear model of few rows
classes      the ranks of labels
mixture      the Bayesian predictions' distribution function and quantiles
"""

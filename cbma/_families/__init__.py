"""Likelihoods: the built-in families, and other libraries' distributions.

    a likelihood object -> a Family, where one equals it -> Evaluator -> bytecode, or a table

Built in:

    family      what the families share
    densities   those for a continuous y
    counts      those for counts
    classes     those for labels
    wrappers    extra zeros, censoring and mixtures
    mean_forms  each from a linear predictor and a link, as regressions use it

From other libraries:

    matching    the distributions that equal a family
    foreign     the distributions that equal none

For the kernels:

    evaluators  a likelihood at some rows, in a form that a kernel reads
    compiler    turns a family's NumPy into bytecode
"""

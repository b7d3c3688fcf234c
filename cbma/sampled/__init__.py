"""Predictors from posterior draws.

    training rows -> (T, n) log-likelihoods -> TrainingTable --+
    new rows ------> an Evaluator for each model --------------+-> SampledChunk -> a kernel

Constructors and their input:

    _predictor   from_loglik
    _model       Model and from_models
    _loglik      users' arrays and draw weights
    _labelled    xarray's and ArviZ's dimensions

Likelihoods:

    _evaluators  a likelihood at some rows, in a form that a kernel reads
    _family      what the built-in families share
    _families    the families themselves
    _formula     compiles a family's NumPy into the kernel's instructions
    _matching    other libraries' distributions that equal a family
    _foreign     those that do not

Ranks and sets:

    _training    each model's table, and the statistics that bound its scores
    _tables      the kernel that fills those tables
    _reader      one candidate's log-likelihoods, from an array or a formula
    _screen      one candidate's rank, with as few dot products as the bounds allow
    _search      sets without a grid, for the families
    _scan        sets without a grid, for other objects
    _credible    the Bayesian sets
    _chunk       chooses among these for a run of new rows

The kernel that ranks a grid is cbma/_kernels.pyx.
"""

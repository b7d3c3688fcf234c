"""Predictors from posterior draws.

    training rows -> (T, n) log-likelihoods -> TrainingTable --+
    new rows ------> an Evaluator for each model --------------+-> SampledChunk -> a kernel

Constructors and their input:

    _from_loglik  from_loglik
    _from_models  from_models
    _predictor    what their predictors share
    _model        Model
    _loglik       users' arrays and draw weights
    _labelled     xarray's and ArviZ's dimensions
    _rounding     how coarsely log-likelihoods were rounded
    _response     y and its class labels
    _likelihoods  calls the users' functions on rows
    _codes        refuses a group code that no training row has

Likelihoods:

    _evaluators   a likelihood at some rows, in a form that a kernel reads
    _family       what the built-in families share
    _densities    those for a continuous y
    _counts       those for counts
    _classes      those for labels
    _wrappers     extra zeros, censoring and mixtures
    _formula      compiles a family's NumPy into the kernel's instructions
    _operations   the instructions that NumPy lacks
    _matching     other libraries' distributions that equal a family
    _recipes      such a family, before its parameters have values
    _foreign      the distributions that equal none

Ranks and sets:

    _training     each model's table, and the statistics that bound its scores
    _tables       the kernel that fills those tables
    _posterior    all the tables, and what a kernel is to compare
    _reader       one candidate's log-likelihoods, from an array or a formula
    _screen       one candidate's rank, with as few dot products as the bounds allow
    _margin       how far it is from changing its verdict
    _terrain      where a row's draws put y
    _search       sets without a grid, for the families
    _scan         sets without a grid, for other objects
    _credible     the Bayesian sets
    _chunk        chooses among these for a run of new rows

The kernel that ranks a grid is cbma/_kernels.pyx.
"""

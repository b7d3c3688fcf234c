"""Conjugate Gaussian linear models, with exact sets.

    X, y -> Design -> a Fit for each model -> PackedModels -> LinearChunk -> a kernel

Constructors and their input:

    _predictor    from_linear and LinearPredictor
    _formulas     from_formulas
    _terms        formulas -> columns
    _inputs       arrays and frames -> columns
    _spaces       which models to average
    _priors       priors for coefficients, and over models
    _transforms   transforms of the response

Algebra:

    _fit          one model's factorisation and evidence
    _average      all the models, and their weights
    _posterior    predictions and draws
    _packing      lays the models out for the kernel

Kernels:

    _chunk        runs them on new rows
    _exact        their entry points, and ranks on a grid
    _update       adds one new row to each model
    _closed_form  the set of one untransformed model
    _bounding     the set of any mixture, by branch and bound
"""

"""Conjugate Gaussian models, with exact sets.

    X, y -> Design -> Fits -------> PackedModels + RankOneUpdate --+
    a table -> Scaled -> Spectrum -> PackedModels + KernelUpdate --+-> a RowWorker

Linear models:

    _predictor        from_linear and LinearPredictor
    _formulas         from_formulas
    _terms            formulas -> columns
    _inputs           arrays and frames -> columns
    _spaces           which models to average
    _priors           priors for coefficients, and over models
    _fit              the factorisations and evidences, in batches
    _average          all the models, and their weights
    _pack_linear      lays them out for the kernel
    _rank_one         adds one new row to each

Kernel models:

    _from_data        from_data and DataPredictor
    _scaling          what is learned from X
    _covariances      the model space
    _kernel_fit       one kernel's algebra
    _kernel_average   fits them all, and keeps the models that matter
    _kernel_chunk     places new rows
    _kernel_update    adds one to each model

What both share:

    _exact_predictor  their predictors' base
    _transforms       transforms of the response
    _floor            the rule for y near zero
    _student          the polynomial in Student's tail
    _posterior        predictions and draws
    _packing          the models as the kernel reads them
    _layout           the records and constants of that layout
    _chunk            runs the kernels on new rows

The search:

    _exact            entry points, and ranks on a grid
    _rows             the worker that takes one new row at a time
    _update           what a new row does to any model
    _spans            what an interval of y is to each transform
    _hints            a guess at a set's ends
    _closed_form      the set of one untransformed linear model
    _bounding         any other set, by branch and bound
"""

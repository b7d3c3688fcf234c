"""from_loglik and from_models: predictors from posterior draws.

    training rows -> (T, n) log-likelihoods -> TrainingTables --+
    new rows ------> an Evaluator for each model ---------------+-> SampledChunk -> _draws_engine

Modules:

    _from_loglik    from_loglik
    _from_models    from_models
    _predictor      what their predictors share
    _model          Model
    _response       y and its class labels
    _likelihoods    calls the users' functions on rows
    _index_guard    refuses a group code that no training row has, before it is used as an index
    _credible       the Bayesian sets
    _censoring      which new rows are not censored as the training rows were
    _training       the training rows' tables for each score, and when sets must be widened
    _training_rows  from_models' models at their training rows
    _chunk          ranks and searches a run of new rows
    _panel          chooses the pass's panels, and takes rows round it
    _scorers        the kernels of each kind of score
"""

"""from_data: an exact predictor that chooses its own models for a raw table.

    X -> Table -> Cells -> Scaled -> Embedding -> Sieve -> ProcessAverage -> _exact_engine

Modules:

    _from_data    from_data and DataPredictor
    _table        a table of any types -> numbers and levels
    _scaling      what is learned from X
    _covariances  the model space
    _embedding    rows as one covariance sees them
    _responses    the functions of y that are fitted
    _sieve        fits the models, and keeps those that matter
    _average      lays them out for the engine
    _chunk        hands a run of new rows to the engine
"""

"""from_data: an exact predictor that chooses its own models for a raw table.

    X -> Table -> Cells -> Scaled -> Embedding -> Sieve -> ProcessAverage -> _exact_engine

The entry:

    _from_data    from_data
    _predictor    DataPredictor

Reading a table:

    _table        a table of any types -> numbers and levels
    _hashes       hashes of levels and rows
    _repeats      warns of training rows that repeat
    _strangeness  warns of a column in which new rows are unlike the training rows

Scaling it:

    _scaling      what is learned from X
    _numbers      the scale of a column of numbers
    _levels       which levels get an effect
    _scaled       rows on that common scale
    _landmarks    the rows on which a long table's covariances are projected

The models:

    _covariances  the model space
    _embedding    rows as one covariance sees them
    _responses    the functions of y that are fitted
    _sieve        fits the models, and keeps those that matter
    _wild         finds the y that are too wild to fit
    _space        the training rows and their fit
    _average      lays the fit out for the engine
    _chunk        hands a run of new rows to the engine
    _guarded      widens their sets, and counts the wild rows
"""

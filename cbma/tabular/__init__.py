"""from_data: an exact predictor that chooses its own models for a raw table.

    X -> Table -> Cells -> Scaled -> Embedding -> Sieve -> ProcessAverage -> _exact_engine

The entry:

    _from_data    from_data
    _predictor    DataPredictor
    _training     the training rows once read, which is all that a fit needs
    _reading/     a table of any types -> numbers and levels
    _scaling/     those on a common scale
    _strangeness  warns of a column in which new rows are unlike the training rows

The models:

    _covariances  the model space
    _embedding    rows as one covariance sees them

For numbers and counts:

    _responses    the functions of y that are fitted
    _sieve        fits the models, and keeps those that matter
    _wild         finds the y that are too wild to fit
    _noise        finds the rows that are noisier than the models expect
    _space        the training rows and their fit
    _average      lays the fit out for the engine
    _chunk        hands a run of new rows to the engine
    _guarded      widens their sets, and counts the wild rows
    _counts       keeps the whole numbers in those sets

For classes:

    _classes/     the fit to the labels, and their ranks
"""

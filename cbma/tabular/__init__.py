"""from_data: an exact predictor that chooses its own models for a raw table.

    X -> Table -> Cells -> Training -> Space, with its Outcome -> an average -> _exact_engine

The entry:

    _from_data    from_data
    _predictor    DataPredictor
    _training     the training rows once read, which is all that a fit needs
    _copies       rows that repeat, as after a join
    _clusters     the subjects or sites that rows share
    _reading/     a table of any types -> numbers and levels
    _scaling/     those on a common scale

New rows and reports:

    _strangeness   warns where a batch is unlike the training rows
    _unusual       flags each row that is
    _explanations  each column's importance and effect

The models:

    _space        the training rows and their fit, and what an outcome must provide
    _learning/    one covariance that is learned from y
    _covariances  the fixed space of covariances, where none is learned
    _embedding    rows as one of those sees them

The outcomes:

    _outcomes     which one y is
    _numbers/     numbers and counts
    _classes/     classes
"""

"""from_data: an exact predictor that chooses its own models for a raw table.

    X -> Table -> Cells -> Training -> a Regression or a Classification -> _exact_engine

Reading:

    from_data        from_data
    table            Table, which reads X and then any other rows in the same way
    columns          one column's cells
    rules            decides what a column holds
    outcome          reads y
    copies           rows that repeat, as after a join
    estimator        the user's own model, whose predictions are more columns
    training         the training rows, once read, and the clusters that they share
    scaling          their columns on a common scale

Fitting:

    terms            lines, curves, distance and noise, each with its formula and its slope
    covariance       their sum: a learned one, or a few fixed ones
    hyperparameters  learns its weights, and corrects each row for its part in that
    fit              what the next two share
    regression       numbers and counts
    classification   classes, with or without an order
    outliers         the y that are too far out to fit

Predicting:

    predictor        DataPredictor
    intervals        a regression's ranks and sets
    unusual          new rows that are unlike the training rows
    explanations     each column's importance and effect
"""

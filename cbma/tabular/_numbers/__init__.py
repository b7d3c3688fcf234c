"""Numbers and counts: Gaussian processes for several functions of y.

    Responses -> Sieve -> ProcessAverage -> NumberChunk -> WithOutliers -> Widened -> WholeNumbers

The fit:

    outcome       Numbers and Counts
    responses     the functions of y that are fitted
    learning      learns the covariance, or recalls it from a saved file
    sieve         fits the models, and keeps those that matter
    outliers      finds the y that are too far out to fit
    average       lays the fit out for the engine

New rows:

    chunk         their plain sets, and the base of the wrappers that add to those
    outlier_rows  counts the outliers toward each rank
    widening      joins the middle of the predictive distribution to each set
    counts        keeps the whole numbers
"""

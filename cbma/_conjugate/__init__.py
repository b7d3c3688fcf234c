"""The statistics of conjugate Gaussian models, in NumPy.

    a design -> Fits ---------------+
    a covariance -> Decomposition --+-> PackedModels, for _exact_engine

Linear models:

    priors          for the coefficients and the noise
    linear_fit      the factorisations and evidences, in batches
    linear_packing  lays them out for the engine

Gaussian processes:

    decomposition   what their models need of a covariance
    spectrum        that, at every strength of signal
    cholesky        that, at one strength
    clusters        each training row given the other clusters

What both share:

    transforms      transforms of the response
    floor           the rule for y near zero
    student         the polynomial in Student's tail
    predictive      predictions and draws
    smearing        means and simulated outcomes
    left_out        each training row's distribution given the others
    records         records of several models at once
    packing         the algebra of one more row, and the order of the training rows
    chunk           ranks, sets and predictions for a run of new rows
"""

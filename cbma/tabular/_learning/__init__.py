"""Learns one covariance from y. docs/method.md has the equations, which are cited here as (L1)...

    views -> Columns -> Inputs -> Terms at theta -> Posterior -> theta and each row's correction

    subsample   which rows are learned from
    columns     the rows as the terms read them
    terms       lines, curves, distance and noise, each with its formula and its slope
    prior       of theta, which holds the logs of the terms' weights
    posterior   its log, gradient and curvature, and Newton's method
    jackknife   how much each row's residual was flattered by theta's having seen it
    covariance  the result, for the fit and for new rows

The constants were set by hand, on public tables. Moving one by a half changes the sets' sizes by
about 2% at equal coverage.
"""

"""Classes: the one-hot labels Y are regressed on the same covariances as a number is.

With C classes, N rows, residuals r = AY, S = tr(Y'AY) and a model's determinant d, the evidence is

    m(D) = sum over the models of  prior d^(-(C - 1) / 2) S^(-(N - 1)(C - 1) / 2).

A row's score is its own label's share of the evidence among all the labels that it could have. So a
row counts toward a candidate's rank where the evidence of its rival labels is at least that of the
candidate's rivals. Giving row i the label c changes only S, by 2 (r_ic - r_i,own + a_i).

    outcome  Classes
    fit      the fit
    chunk    new rows' probabilities and ranks
"""

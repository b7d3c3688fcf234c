"""From what users pass to checked NumPy arrays.

    arrays         any array type -> NumPy, and the search for bad cells
    cells          when two cells hold the same label
    frames         any library's frames, matched by column name and index
    covariates     new rows, in the same form as the training X
    labelled       xarray's and ArviZ's dimensions
    loglik         log-likelihood arrays and draw weights
    rounding       how coarsely log-likelihoods were rounded
    text           text columns that look like a mistake
    row_wise       the check that a function treats each row on its own
    alpha          the miscoverage level -> an integer threshold on the rank
    choices        switches and bounds
    groups         group labels -> codes
    row_weights    what each row counts for in a rank
    model_weights  names, evidences and priors -> model probabilities

Each reader takes the user's value and the words that name it, and returns an array or raises an
error that says what is wrong and where. Nothing here knows of models or kernels.
"""

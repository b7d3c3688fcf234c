"""From what users pass to checked NumPy arrays.

    arrays      any array type -> NumPy, and the search for bad cells
    spelling    numbers and times as people write them
    labels      when two cells hold the same label
    frames      any library's frames, matched by column name and index
    xarrays     xarray's and ArviZ's dimensions
    covariates  new rows in the same form as the training X, for a function of each row alone
    loglik      log-likelihood arrays, their rounding, and draw weights
    choices     the miscoverage level, switches and bounds
    groups      group labels -> codes
    weights     the models' probabilities, and what each row counts for in a rank

Each reader takes the user's value and the words that name it, and returns an array or raises an
error that says what is wrong and where. Nothing here knows of models or kernels.
"""

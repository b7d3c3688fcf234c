cdef extern from "vector/exact/types.h":
    enum:
        LINEAR_PAD "CBMA_LINEAR_PAD"
        TILE "CBMA_TILE"
        TAIL_TERMS "CBMA_TAIL_TERMS"
        FLOAT_TAIL_TERMS "CBMA_FLOAT_TAIL_TERMS"
        BOTH_SIDES "CBMA_BOTH_SIDES"
        UPPER_SIDE "CBMA_UPPER_SIDE"
        LOWER_SIDE "CBMA_LOWER_SIDE"
        ORDINARY_ROW "CBMA_ORDINARY_ROW"
        ZERO_ROW "CBMA_ZERO_ROW"
        ISOLATED_ROW "CBMA_ISOLATED_ROW"
        ROW_KINDS "CBMA_ROW_KINDS"
        RESIDUAL "CBMA_RESIDUAL"
        COMPLEMENT "CBMA_COMPLEMENT"
        WHITENING "CBMA_WHITENING"
        AMPLITUDE "CBMA_AMPLITUDE"
        TRAINING_PLANES "CBMA_TRAINING_PLANES"
        PAIR_PLANES "CBMA_PAIR_PLANES"
        GAIN "CBMA_GAIN"
        MEAN_GAIN "CBMA_MEAN_GAIN"
        OFFSET "CBMA_OFFSET"
        MEAN_OFFSET "CBMA_MEAN_OFFSET"
        MEAN_LEVERAGE "CBMA_MEAN_LEVERAGE"
        ORIGIN "CBMA_ORIGIN"
        SLOPE "CBMA_SLOPE"
        LOG_WEIGHT "CBMA_LOG_WEIGHT"
        TRANSFORM "CBMA_TRANSFORM"
        NEW_WHITENING "CBMA_NEW_WHITENING"
        NEW_COMPLEMENT "CBMA_NEW_COMPLEMENT"
        SQUARES "CBMA_SQUARES"
        DETERMINANT "CBMA_DETERMINANT"
        MOST_CROSS2 "CBMA_MOST_CROSS2"
        FITTED_SQUARES "CBMA_FITTED_SQUARES"
        FITTED_WEIGHT "CBMA_FITTED_WEIGHT"
        FITTED_AMPLITUDE "CBMA_FITTED_AMPLITUDE"
        MIXED_ROWS "CBMA_MIXED_ROWS"
        FITTED_LEAST_AMPLITUDE "CBMA_FITTED_LEAST_AMPLITUDE"
        PEAK_HIGH "CBMA_PEAK_HIGH"
        NODE_PLANES "CBMA_NODE_PLANES"
        RULED_OUT "CBMA_RULED_OUT"
        NODE_RUN "CBMA_NODE_RUN"
        USUAL "CBMA_USUAL"
        A_MOST "CBMA_A_MOST"
        B_MOST "CBMA_B_MOST"
        LEAST_AMPLITUDE "CBMA_LEAST_AMPLITUDE"
        MODEL_ROWS "CBMA_MODEL_ROWS"


# What the kernel knows of any conjugate model. Python fills these records by name.
cdef struct ModelRecord:
    # S for the training rows, and the log of the model's prior and evidence without its power of S.
    double squares, log_weight
    # The log of the largest amplitude, which the training plane is divided by, and of the least.
    double log_amplitude, log_least_amplitude
    # Leave-one-out: logs of bounds on this model's term in any row's score, and on the sum of the
    # terms from this model on, before the new row's whitening.
    double log_peak, log_remainder
    double probability
    Py_ssize_t transform, variance


# What it also knows of a linear model. The first three are as in linear_fit.py.
cdef struct LinearRecord:
    double shrinkage, inverse_total, mean, log_rank_penalty
    # Over the training rows.
    double most_residual, most_deleted_square, least_complement, most_whitening, least_amplitude
    # The last two are where the model starts in `columns` and in `values`.
    Py_ssize_t rank, width, column_start, value_start


# A Response of transforms.py.
cdef struct ResponseRecord:
    double power, unit, factor, offset, log_usual_jacobian


# A Floor of _conjugate/transforms.py.
cdef struct FloorRecord:
    double least, second, value, fraction, penalty_power, penalty_power_with_zero, log_lone_zero
    Py_ssize_t zeros

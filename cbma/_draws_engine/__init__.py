"""Ranks and sets from posterior draws. cbma/_kernels.pyx runs these parts on many rows.

    TrainingTables -> Comparison --+
    a table, or bytecode -> Reader +-> Screen -> a rank on a grid
                                          +----> Tiles -> the pass -> a plain row's ends
                                          +----> a margin -> the thorough search -> pieces

The training rows:

    training     each model's table, and the statistics that bound its scores
    tables       the kernel that fills those tables
    tail_tables  the training rows' tails under each draw
    dependence   how many draws are worth one independent draw
    comparison   all the tables, and what a kernel is to compare

One candidate:

    bytecode     a family's likelihood, as instructions
    reader       its log-likelihoods, from an array or from bytecode
    screen       its rank, with as few dot products as the bounds allow
    tail_screen  the same under the tail score
    margin       how far it is from changing its verdict

Sets without a grid:

    tiles        a block of new rows through all the draws, for the pass
    step_sizes   where a row's draws put y, and how long a step may be
    search       the thorough search, for the built-in families
    scan         the same for other objects
"""

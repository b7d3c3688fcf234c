"""Ranks and sets from posterior draws.

    TrainingTables -> Comparison --+
    a table, or bytecode -> Reader +-> Screen -> a rank, or a margin -> a search -> pieces

The training rows:

    training    each model's table, and the statistics that bound its scores
    tables      the kernel that fills those tables
    dependence  how many draws are worth one independent draw
    comparison  all the tables, and what a kernel is to compare

One candidate:

    bytecode    a family's likelihood, as instructions
    reader      its log-likelihoods, from an array or from bytecode
    screen      its rank, with as few dot products as the bounds allow
    margin      how far it is from changing its verdict

Many candidates are ranked in cbma/_kernels.pyx.

Sets without a grid:

    step_sizes  where a row's draws put y, and how long a step may be
    search      for the built-in families
    scan        for other objects

The tail score:

    tail_tables  the training rows' tails under each draw
    tail_screen  one candidate's rank, or its margin
    tail_search  sets without a grid
"""

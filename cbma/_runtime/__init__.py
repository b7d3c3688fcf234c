"""How one call on a predictor is carried out.

    new rows -> NewRows -> Call.for_each_chunk -> Chunk -> a kernel

Modules:

    rows        NewRows and Chunk, which each kind of predictor implements
    options     the keywords that the methods share
    call        a call's checked arguments, its chunks and its progress bar
    answers     the sets, p-values or quantiles of one batch
    memory      refuses a request that cannot fit
    threads     how many threads a call gets, and the hold on BLAS's own
    partitions  the same call, once for each Dask partition
"""

"""How one call on a predictor is carried out.

new rows -> NewRows -> Call.for_each_chunk -> Chunk -> a kernel

rows        NewRows and Chunk, which each kind of predictor implements
options     the keywords that the methods share
call        a call's chunks and progress bar, and its sets, p-values or predictions
resources   its threads and its memory
partitions  the same call, once for each Dask partition
"""

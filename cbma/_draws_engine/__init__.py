"""Ranks and sets from posterior draws. cbma/_kernels.pyx runs these parts on many rows.

TrainingTables -> Comparison --+
a table, or bytecode -> Reader +-> Screen -> a rank on a grid
                                      +----> Tiles -> the pass -> a plain row's ends
                                      +----> the thorough search -> pieces

training     each model's table, and the statistics that bound its scores
comparison   all the tables and their tails, and what a kernel is to compare
bytecode     a family's likelihood, as instructions
reader       log-likelihoods, from an array or from bytecode
screen       a candidate's rank, with as few dot products as the bounds allow
tail_screen  the same under the tail score
tiles        a block of new rows through all the draws, for the pass
search       the thorough search, for families and for other libraries' objects
"""

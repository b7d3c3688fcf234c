"""From what the kernels return to ``PredictionSets``.

ranks on a grid -> mask -> grid ---+
a search's ends -------> pieces ---+-> assembly -> PredictionSets -> diagnostics -> warnings

grid         the kind of outcome, its candidate values, and the cell that each stands for
pieces       unions of intervals, in flat arrays
assembly     builds sets: conformal ones, credible ones, and those of a vote
diagnostics  counts what went wrong over a call; the table of left-out rows
"""

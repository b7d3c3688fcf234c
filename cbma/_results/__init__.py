"""From what the kernels return to ``PredictionSets``.

    ranks on a grid -> mask -> grid ---+
    a search's ends -------> pieces ---+-> assembly -> PredictionSets -> diagnostics -> warnings
    a predictive cdf ----> credible ---+

Modules:

    grid         the kind of outcome, its candidate values, and the cell that each stands for
    pieces       unions of intervals, in flat arrays
    credible     equal-tailed sets, by inverting a distribution function
    left_out     the table of training rows, each predicted from the others
    assembly     builds sets, and joins those of several chunks
    diagnostics  counts what went wrong over a call, so that each warning comes once
"""

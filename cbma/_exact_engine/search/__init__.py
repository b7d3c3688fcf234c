"""The ways of finding a set. ``entry`` chooses among them.

intervals    cuts the line of y until bounds on the training rows decide each part
items        settles those rows through a tree, with a lane for each model
guess        where a set probably ends, which says where to cut
closed_form  the set of one untransformed linear model of few rows, which needs no cuts
"""

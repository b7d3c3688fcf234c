"""Puts a table's columns on a common scale, in a way that no one row can move.

scaling    all that is learned from X
numbers    the scale of a column of numbers
levels     which levels get an effect
scaled     rows on that scale
cycles     the time of day, the day of the week and the season of dates
landmarks  the rows on which a long table's covariances are projected
"""

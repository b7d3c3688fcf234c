"""From a table of any types to numbers and levels.

table     Table, which reads X and then any other rows in the same way
columns   what one column holds, and how its text is read
numerals  numbers as people write them
times     dates, times of day and durations
labels    which cells are the same level
hashes    hashes of levels and rows
classes   a y that holds labels
repeats   warns of training rows that repeat
"""

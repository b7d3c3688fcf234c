"""From a table of any types to numbers and levels.

    table           Table, which reads X and then any other rows in the same way
    column          one column's cells, and the rule by which they are read
    rules           decides what a column holds
    classes         a y that holds labels, or numbers as text

Text, first a cell at a time and then as a whole column:

    numerals        numbers as people write them
    number_columns  which decimal mark a column has
    times           dates, times of day and durations
    time_columns    which order of day, month and year a column has

The rest:

    labels          which cells are the same level
    hashes          hashes of levels and rows
    files           names the cause where a file was read in the wrong way
"""

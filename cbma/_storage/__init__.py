"""The format of saved predictors, which docs/saving.md describes.

    archive       a record <-> a zip file
    codec         its plain values <-> JSON and arrays
    pandas_parts  frames, indexes and times <-> plain values
    records       what each kind of record must hold, and the limits on its size
    schema        the small checks from which those are made

Each constructor says what goes in its own record. cbma/_loading.py hands a record back to it.
"""

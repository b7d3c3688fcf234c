"""The format of saved predictors, which docs/serving.md describes.

    archive  a record <-> a zip file
    codec    its plain values and pandas' objects <-> JSON and arrays
    schema   what each kind of record must hold, and the limits on its size

Each constructor says what goes in its own record. cbma/_loading.py hands a record back to it.
"""

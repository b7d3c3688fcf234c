"""The format of saved predictors, which docs/saving.md describes.

    codec    a record's plain values <-> JSON and arrays
    archive  those <-> a zip file

Each constructor says what goes in its own record. cbma/_loading.py hands a record back to it.
"""

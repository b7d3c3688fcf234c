"""The format of saved predictors, which docs/saving.md describes.

    a record of plain values -> codec -> JSON and arrays -> archive -> a zip file

Each constructor says what goes in its own record. cbma/_loading.py hands a record back to it.
"""

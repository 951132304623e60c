"""Filling the blanks of wide tables, for `complete` and the scikit-learn imputer.

Rows and columns are known by position here, so their names may be anything, and may repeat.
"""

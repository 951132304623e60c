"""Filling the blanks of tables, for `complete` and the scikit-learn imputer.

A table is read as blocks of rows (`source`, `frames`), in which `roles` has told the numbers from
the ids, dates and text. `survey` measures it in one pass. `fit` then takes one of two routes:
`covariance_fit` for the usual table of up to some hundreds of columns, and `factor_fit` for a wider
or sparser one, or an explicit λ. `long` handles a table with one entry on each line, and
`completion` ties these steps together.

Rows and columns are known by position here, so their names may be anything, and may repeat.
"""

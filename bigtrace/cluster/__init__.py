"""Work on a Dask cluster apart from the solver's passes: ingest, scoring, and reaching the user.

Nothing here assumes that the user's process can reach the workers, or shares a disk with them.
"""

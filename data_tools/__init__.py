"""Synthetic data sets, and the MovieLens downloader. Run from the source folder."""

"""The command line. Modules here import numpy and the rest only inside `run` functions."""

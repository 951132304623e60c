"""The signatures and docstrings of the public functions. The layers below do their work."""

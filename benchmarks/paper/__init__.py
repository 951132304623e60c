"""The experiments of "Low-rank optimization with trace norm penalty", beside its figures."""

"""bigtrace and its peers on the same data and cores, all scored by the same code."""

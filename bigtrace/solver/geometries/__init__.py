"""The parametrisations of fixed-rank matrices in which the trust region takes its steps."""

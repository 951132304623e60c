"""The smooth convex part f(X) of the objective. A new one is a subclass of `Objective`."""

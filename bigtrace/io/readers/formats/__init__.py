"""One module for each format, which opens it as a `table.Table` or a `table.Matrix`."""

"""Working out what a table means: its delimiter, header, layout and the roles of its columns."""

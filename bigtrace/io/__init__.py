"""Reading and writing files: readers of users' data, the container of our formats, writers."""

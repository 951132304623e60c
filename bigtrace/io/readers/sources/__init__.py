"""From what users name to bytes and lines: files, compression, encodings and fields."""

"""Other people's files, read forgivingly."""

"""One reader for each format of data file, and what the readers of text share."""

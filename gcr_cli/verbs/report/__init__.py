"""The numbers behind `gcr report`."""

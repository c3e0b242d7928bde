"""gcr's verbs for Python. The command line is a thin layer over these."""

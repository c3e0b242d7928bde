"""The spec and the data as a user gives them, and a model's rows, in this process or on shards."""

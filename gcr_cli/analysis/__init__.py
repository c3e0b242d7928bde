"""A fit with its advice: running it, pooling imputations, saving it and using it again."""

"""The user's own statistic, and the data that it is given."""

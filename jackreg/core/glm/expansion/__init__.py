"""All deletions of a generalised linear model in linear time, each with a bound on its error."""

"""The rows of a statsmodels model, their labels, and new rows to predict."""

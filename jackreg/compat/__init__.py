"""What all models share of statsmodels' private names and versions."""

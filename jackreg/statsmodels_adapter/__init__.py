"""The one place that knows statsmodels' private names and the differences between its versions."""

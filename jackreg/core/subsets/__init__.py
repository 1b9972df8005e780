"""The delete-d jackknife."""

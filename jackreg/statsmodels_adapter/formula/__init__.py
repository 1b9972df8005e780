"""Building and saving the designs of formula models."""

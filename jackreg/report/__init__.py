"""Tables and plots, from plain labelled data."""

"""From frames, labels, weights, groups and options to checked arrays."""

"""What is computed from any fit's deletions or working design."""

"""The refit loop, and the problems that it solves."""

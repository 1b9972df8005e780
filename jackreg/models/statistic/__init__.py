"""Any function of the data: its jackknife, its bootstrap and its robust mean."""

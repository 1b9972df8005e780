"""The models that are refitted through their own likelihood or estimating equations."""

"""A made-up shop with planted rules, to see relearn work at any size."""

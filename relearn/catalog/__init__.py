"""Tables, keys and column kinds, and the predicates and modes that they imply."""

"""What to learn: the target, its examples, folds and time cutoffs."""

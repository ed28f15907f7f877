"""The distribution semantics: noisy-or, grounding, BDDs and EMBLEM."""

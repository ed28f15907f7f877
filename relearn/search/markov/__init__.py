"""What the Markov logic structure learners share."""

"""What is learned: it predicts, explains, and prints as text or SQL."""

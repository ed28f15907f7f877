"""What a user asks, as text and as plain data. Nothing here reads the database."""

"""Opens whatever holds the data: databases, table files, fact files and task files."""

"""What each column holds: its profile, and from that its kind, tags and unit."""

"""The rows: where they come from, how they are encoded and scaled, and where they are held."""

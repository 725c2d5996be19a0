"""A result in other forms: columns, tables, files and ArviZ's data."""

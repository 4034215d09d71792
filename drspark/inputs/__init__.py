"""Users' files to clean, typed rows. The only code that knows a file format or a column alias."""

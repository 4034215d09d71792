"""A module for each input: its columns, their other names, and how its rows are cleaned."""

"""The study file's sections, validated, as plain values. `study` reads the file.

A section's docstring, and the string under each of its keys, are the text of docs/settings.md. Run scripts/reference
after changing either.
"""

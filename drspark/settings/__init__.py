"""The study file's sections, validated, as plain values. `study` reads the file."""

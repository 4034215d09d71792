"""How readings are laid out in the lake's rows. docs/tables.md has the format."""

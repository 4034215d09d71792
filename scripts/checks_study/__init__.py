"""The measurements of validation behind docs/checks.md."""

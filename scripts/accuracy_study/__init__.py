"""The placebo study behind docs/accuracy.md."""

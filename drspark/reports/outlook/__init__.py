"""What `predict`, `target` and `value` have found, as a briefing and as charts."""

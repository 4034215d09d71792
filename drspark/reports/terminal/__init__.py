"""What each command prints. `console` has the means, and loads quickly."""

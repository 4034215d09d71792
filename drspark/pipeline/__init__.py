"""Which stages run and in what order (`run`), what is stale (`freshness`), and the commands of upkeep."""

"""The stages in order (`stage_list`), which are stale (`freshness`), running them (`run`), and upkeep."""

"""The stages in order (`stage_list`), which of them have work (`run`), and the commands of upkeep."""

"""The Delta format itself, whether of the lake's tables or of a user's input.

log      The one parser of a log's entries.
history  What changed between two versions of an input table.
reader   A version as a DataFrame, on either engine.
direct   Reads and commits through delta-rs, where Python can reach the table.
"""

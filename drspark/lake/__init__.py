"""The Spark session, the schema of every table, and Delta reads and writes."""

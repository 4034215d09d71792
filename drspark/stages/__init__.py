"""Spark jobs: read tables, call `methods`, write tables."""

"""`publish`: savings with differential privacy, which may be made public.

Reads meter_impacts, comparison_meters and event_impacts. Adds the release and its cost to privacy_ledger.
"""

"""The sections of the study file that stand on their own. `study.py` puts them together."""

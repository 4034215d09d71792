"""The embedded engine's process: its memory, its port, and the workers that it starts."""

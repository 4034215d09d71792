"""The report (`page`) and the public page of a release (`public`)."""

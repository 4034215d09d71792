"""Who the study is about: its `meters`, their `participation`, and a `census` of the readings in their place."""

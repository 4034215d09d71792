"""The mathematics: NumPy in, NumPy out, with no engine and no files. A package for each family of methods."""

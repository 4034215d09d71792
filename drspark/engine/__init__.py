"""The two engines that run the stages: Apache Spark, and Sail embedded in this process.

`session` chooses one. `base` says what both offer, and `tasks` is how stages hand work to Python on either. Nothing
outside this package and `lake` asks which engine it has.
"""

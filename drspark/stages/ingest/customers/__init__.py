"""Who the study is about: its `meters` and their `participation`.

Without a list of meters, a `census` of the readings finds them, and they are `one_stratum`.
"""

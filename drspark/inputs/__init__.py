"""Users' files to clean, typed rows. This is the only code that knows a file format.

`formats` reads a file as raw rows. `columns` finds which column is which, and reads its values; `times` reads its
stamps. `layouts` says what each input must hold. `tally` accounts for every row on the way.
"""

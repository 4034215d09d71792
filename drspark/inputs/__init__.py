"""Users' files to clean, typed rows. This is the only code that knows a file format.

`formats` reads a file as raw rows. `downloads` knows the layouts of particular utilities and weather services.
`columns` finds which column is which, and reads its values; `times` reads its stamps. `layouts` says what each input
must hold. `naming` tells whose a file is if it does not say. `tally` accounts for every row on the way.
"""

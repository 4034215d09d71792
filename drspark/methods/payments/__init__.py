"""From a baseline to money.

- `five_minutes`: an hourly baseline split into the five-minute intervals that CAISO settles on.
- `bids`: how much of each hour's reduction a bidding program pays for.
"""

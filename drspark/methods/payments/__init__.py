"""From a baseline to money.

- `five_minutes`: an hourly baseline split into the five-minute intervals that CAISO settles on.
- `bids`: how much of each hour's reduction a bidding program pays for.
- `statements`: a month's capacity payment, with its tiers and penalties, in lines that add up.
"""

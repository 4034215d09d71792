"""From a baseline to money: five-minute settlement, and what bids earn."""

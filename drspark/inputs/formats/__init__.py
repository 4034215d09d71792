"""Files to raw rows: CSV, Parquet, xlsx, Green Button and ISD-Lite. `detect` tells which a file is."""

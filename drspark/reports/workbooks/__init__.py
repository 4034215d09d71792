"""The Load Impact Protocols' tables as Excel workbooks."""

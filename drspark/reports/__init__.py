"""Tables to the terminal, to HTML, to workbooks and to exported files."""

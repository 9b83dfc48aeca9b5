"""Where the table lies in a file: its worksheet, its delimiter and its header."""

"""What an analyst hands over: files for a GIS or a spreadsheet, and the report."""

"""Workbooks, read as a spreadsheet shows them: a reader for each format, and the choice of the sheet."""

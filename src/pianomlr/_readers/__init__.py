"""Users' files, as tables or matrices. One module reads each format."""

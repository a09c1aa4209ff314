"""From a file of any format to a Table of cells. Nothing here knows what the columns mean."""

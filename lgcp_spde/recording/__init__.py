"""How events were recorded: times as intervals, places as cells, and rows that are listed twice."""

"""From a Table to events: which columns are the places and the times, and what they hold."""

"""What a history gives the searches: its start, its coordinates, and its other forms."""

"""What a kernel does to events whose times or places are uncertain."""

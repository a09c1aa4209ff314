"""Data that are one number for each row of a table: responses, and counts in regions."""

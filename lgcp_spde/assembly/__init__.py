"""From the terms that a user gives to a Specification, with all that is refused on the way."""

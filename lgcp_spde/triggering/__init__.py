"""The verdict on whether events act on each other, from a fit and from its pairs of events."""

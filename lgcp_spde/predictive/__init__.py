"""What joint draws predict, of a model that has been fitted."""

"""The hyperparameters: their coordinates, their maximum and their posterior."""

"""The abstractions that the engine sees. No kind of model is defined here."""
